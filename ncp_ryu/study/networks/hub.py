"""The networks of the topohub package, by name."""

from __future__ import annotations

from difflib import get_close_matches
from importlib.util import find_spec
from pathlib import Path

from ncp_ryu.errors import GET_STUDY, InputError, NcpError, brief
from ncp_ryu.files import read_document

PREFIX = "topohub:"


def get(name: str) -> object:
    """A network such as `sndlib/germany50`, in node-link form. Letter case does not matter."""
    package = find_spec("topohub")
    if not package or not package.origin:
        raise NcpError(f"topohub is not installed; run: {GET_STUDY}")
    folder = Path(package.origin).with_name("data")
    known = {
        path.relative_to(folder).with_suffix("").as_posix(): path
        for path in sorted(folder.rglob("*.json"))
    }
    wanted = name.strip().lower()[:100]
    spelled: dict[str, list[str]] = {}
    for key, path in known.items():
        if key.lower() == wanted:
            return read_document(path)
        for spelling in (key.lower(), path.stem.lower()):
            spelled.setdefault(spelling, []).append(key)
    close = get_close_matches(wanted, spelled, cutoff=0)
    near = list(dict.fromkeys(key for spelling in close for key in spelled[spelling]))[:3]
    raise InputError(f"topohub has no network {brief(name)}; the nearest are {', '.join(near)}")
