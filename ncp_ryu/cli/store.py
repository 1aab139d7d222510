"""`ncp store copy`: move a site's state between a state folder and etcd."""

from __future__ import annotations

import os
from contextlib import ExitStack, suppress
from pathlib import Path

import click

from ncp_ryu.cli import output
from ncp_ryu.control.store import sqlite
from ncp_ryu.control.store.backend import Records
from ncp_ryu.errors import InputError, NcpError
from ncp_ryu.standby import address
from ncp_ryu.standby.address import EtcdAddress
from ncp_ryu.startup import lock_state_folder


@click.group("store")
def command() -> None:
    """Copy a site's state between a state folder and etcd.

    \b
    Example:
      ncp store copy /var/lib/ncp-ryu etcd://127.0.0.1:2379/edge
    """


@command.command()
@click.argument("source", metavar="FROM")
@click.argument("target", metavar="TO")
@click.option("--replace", is_flag=True, help="Delete the records that TO holds already.")
@output.json_option
def copy(source: str, target: str, replace: bool, as_json: bool) -> None:
    """Copy all records. FROM and TO are each a state folder or etcd://HOST:PORT[,...]/NAME.

    FROM is not changed. It may be in use, but what changes there afterwards is not in the copy.
    No controller may be using TO.

    \b
    Examples:
      ncp store copy /var/lib/ncp-ryu etcd://127.0.0.1:2379/edge
      ncp store copy etcd://127.0.0.1:2379/edge /var/lib/ncp-ryu --replace
    """
    origin, destination = _place(source, "FROM"), _place(target, "TO")
    if origin == destination:
        raise InputError("FROM and TO are the same")
    if isinstance(origin, EtcdAddress) or isinstance(destination, EtcdAddress):
        from ncp_ryu.standby import copy as etcd  # it needs the extra
    version, records = _load(origin) if isinstance(origin, Path) else etcd.load(origin)
    if isinstance(destination, Path):
        _save(destination, version, records, replace)
    else:
        etcd.save(destination, version, records, replace=replace)
    chains = sum(kind == "chain" for kind, _ in records)
    if as_json:
        output.echo_json({"format": version, "records": len(records), "chains": chains})
    else:
        click.echo(f"Copied to {destination}. Records: {len(records)}, of which chains: {chains}.")


def _place(text: str, argument: str) -> Path | EtcdAddress:
    if "://" in text or text.lower().startswith("etcd:"):
        return address.parse(text.strip(), argument)
    folder = Path(os.path.realpath(os.path.expanduser(text)))
    if not text or os.path.isfile(folder):
        raise InputError(f"{argument} must be a state folder or etcd://..., not {text!r}")
    return folder


def _load(folder: Path) -> tuple[int, Records]:
    if not os.path.exists(folder / sqlite.FILE):
        raise NcpError(f"{folder} holds no {sqlite.FILE}, or you may not read it")
    return sqlite.load(folder / sqlite.FILE)


def _save(folder: Path, version: int, records: Records, replace: bool) -> None:
    with ExitStack() as held:
        path = lock_state_folder(held, folder) / sqlite.FILE
        if not replace and path.exists() and sqlite.load(path)[1]:
            raise NcpError(f"{path} holds records already; --replace deletes them")
        sqlite.create(path, version, records)
        owner = folder.stat()
        for made in (path, folder / "lock"):  # root copies for the user who runs the controller
            with suppress(PermissionError):
                os.chown(made, owner.st_uid, owner.st_gid, follow_symlinks=False)
