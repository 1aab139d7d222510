"""The heavy packages, which come with the extra `study` and are imported only when used."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from ncp_ryu.errors import GET_STUDY, NcpError


def require(module: str) -> Any:
    """Import a module of the extra, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise NcpError(
            f"this needs {module.partition('.')[0]}, which comes with the extra `study`: "
            f"{GET_STUDY} ({error})"
        ) from None
