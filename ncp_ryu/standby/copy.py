"""Takes a whole site out of etcd, or puts one in, for `ncp store copy`."""

from __future__ import annotations

from collections.abc import Iterator

from ncp_ryu.control.store.backend import Records
from ncp_ryu.control.store.records import FORMAT
from ncp_ryu.errors import NcpError
from ncp_ryu.standby.address import EtcdAddress
from ncp_ryu.standby.etcd import Etcd, Rejected
from ncp_ryu.standby.messages import fits
from ncp_ryu.standby.site import COPYING, Site, Writer

_PATIENCE = 3.0
_ATTEMPTS = 5


def load(address: EtcdAddress) -> tuple[int, Records]:
    """The format and the records of one moment, even while a leader writes."""
    site = Site(Etcd(address, timeout=1))
    for _ in range(_ATTEMPTS):
        meta = site.meta(_PATIENCE)
        if not (version := site.version(meta, FORMAT)):
            raise NcpError(f"there is no site at {address}")
        try:
            return version, site.records(meta.revision)
        except Rejected as error:
            if "compacted" not in str(error):
                raise
    raise NcpError(f"{address} changes faster than it can be read; try when it is quieter")


def save(address: EtcdAddress, version: int, records: Records, *, replace: bool) -> None:
    """No controller leads the site until all of it is there."""
    site = Site(Etcd(address, timeout=1))
    meta = site.meta(_PATIENCE)
    if meta.leader.revision:
        title = meta.leader.text.partition("\n")[0]
        raise NcpError(f"{title} leads {address}; stop all of that site's controllers first")
    if not replace and meta.format.text != COPYING:
        count = site.etcd.insist("kv/range", {**site.folder("records"), "limit": 1}, _PATIENCE)
        if count.get("kvs"):
            raise NcpError(f"{address} holds records already; --replace deletes them")
    writer = Writer(site, meta)
    if not writer.claim(COPYING):
        raise NcpError(f"a controller or another copy has just taken {address}")
    try:
        writer.change([{"request_delete_range": site.folder("records")}])
        for batch in _batches(records):
            writer.write(batch)
        writer.change([site.put("meta/format", str(version).encode())])
    except NcpError as error:
        raise NcpError(f"the copy to {address} was cut short, so run it again: {error}") from None


def _batches(records: Records) -> Iterator[Records]:
    batch: Records = {}
    size = 0
    for key, body in records.items():
        if batch and not fits(len(batch) + 1, size + len(body)):
            yield batch
            batch, size = {}, 0
        batch[key], size = body, size + len(body)
    yield batch
