"""A plug-in with the files beside it, packed for a worker on another machine."""

from __future__ import annotations

import os
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

MOST_BYTES, MOST_FILES = 32 << 20, 2000


class Luggage(NamedTuple):
    plugin: str
    files: dict[str, bytes]
    """By their paths from the plug-in's folder."""
    left_out: list[str]

    @classmethod
    def pack(cls, plugin: str) -> Luggage:
        """If not all fits, Python's files go first, and then the smallest."""
        path = Path(plugin).resolve()
        sizes = {
            file: file.stat().st_size for file in islice(_beside(path.parent), 10 * MOST_FILES)
        }
        luggage, room = cls(path.name, {path.name: path.read_bytes()}, []), MOST_BYTES
        for file in sorted(sizes, key=lambda file: (file.suffix != ".py", sizes[file], file)):
            name = str(file.relative_to(path.parent))
            if sizes[file] <= room and len(luggage.files) < MOST_FILES:
                luggage.files[name], room = file.read_bytes(), room - sizes[file]
            elif file != path:
                luggage.left_out.append(name)
        return luggage

    def unpack(self, folder: str) -> str:
        """Gives the plug-in's path."""
        for name, content in self.files.items():
            Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, name).write_bytes(content)
        return os.path.join(folder, self.plugin)


def _beside(top: Path) -> Iterator[Path]:
    """All but what is hidden, Python's caches and virtual environments. Links are not followed."""
    for folder, inner, names in os.walk(top):
        inner[:] = [
            name
            for name in inner
            if not name.startswith((".", "__pycache__"))
            and not Path(folder, name, "pyvenv.cfg").exists()
        ]
        files = (Path(folder, name) for name in names if not name.startswith("."))
        yield from (file for file in files if file.is_file() and os.access(file, os.R_OK))
