"""What the controller reads and takes hold of before it starts: its config and its state folder."""

from __future__ import annotations

import fcntl
import os
import re
import resource
from contextlib import ExitStack, suppress
from pathlib import Path

from ncp_ryu import settings
from ncp_ryu.errors import InputError, NcpError, Refusal
from ncp_ryu.files import read_document, where
from ncp_ryu.model.config import Config
from ncp_ryu.model.schema import parse
from ncp_ryu.placement import algorithms


def read_config() -> Config:
    path = os.environ.get("NCP_CONFIG")
    try:
        document = read_document(path) if path else None
        config = parse(Config, {} if document is None else document)
        algorithms.names()  # a wrong NCP_PLUGINS is told now
        algorithms.check(config.algorithm)
    except Refusal as refusal:
        field = refusal.data.get("field") or refusal.message.partition(":")[0]
        keys = [int(key) if key.isdecimal() else key for key in re.findall(r"[^.\[\]]+", field)]
        raise InputError(f"{where(path or '', *keys)}: {refusal}") from None
    return config


def lock_state_folder(held: ExitStack, folder: Path | None = None) -> Path:
    """Make the state folder if need be, and lock it for as long as `held` is open."""
    folder = folder or Path(settings.state_dir())
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = held.enter_context((folder / "lock").open("a"))
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise NcpError(
            f"another controller is using the state folder {folder}; stop it, or set NCP_STATE_DIR"
        ) from None
    except OSError as error:
        raise NcpError(f"cannot use the state folder {folder}: {error.strerror}") from None
    return folder


def allow_many_connections() -> None:
    """The usual limit of 1,024 open files would end at 500 switches with an agent each."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 65536)), hard))
