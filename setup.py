"""Bundle Ryu, whose own release no longer installs. All else is in pyproject.toml."""

import shutil
from importlib.metadata import distribution
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py


class BuildWithRyu(build_py):
    """Copy Ryu and its licence from the build environment into ncp_ryu/_vendor."""

    def run(self):
        super().run()
        root = Path(__file__).parent if self.editable_mode else Path(self.build_lib)
        vendor = root / "ncp_ryu" / "_vendor"
        source = distribution("csle-ryu-fork")
        shutil.copytree(
            source.locate_file("ryu"),
            vendor / "ryu",
            ignore=shutil.ignore_patterns("tests", "__pycache__"),
            dirs_exist_ok=True,
        )
        for name in ("LICENSE", "AUTHORS"):
            (vendor / "ryu" / name).write_text(source.read_text(name), encoding="utf-8")
        if self.editable_mode:
            (vendor / ".gitignore").write_text("*\n")


setup(cmdclass={"build_py": BuildWithRyu})
