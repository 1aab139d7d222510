"""The soak's witness notices each kind of second writer, and overbooking."""

import json

import pytest

from scripts.soaking.witness import Change, in_the_store, in_the_switches, overbooked


def history(*transactions):
    return [Change(n, *pair) for n, each in enumerate(transactions) for pair in each.items()]


def claim(generation):
    return {"meta/writer": f"{generation} 0", "meta/leader": "c1"}


def write(generation, count):
    return {"records/chain/web": "{}", "meta/writer": f"{generation} {count}"}


EXPIRY = {"meta/leader": None}


@pytest.mark.parametrize(
    ("more", "findings"),
    [
        ([write(5, 2), EXPIRY, claim(6), write(6, 1)], 0),
        ([EXPIRY, claim(6), write(5, 2)], 1),
        ([EXPIRY, write(5, 2)], 1),
        ([claim(6)], 1),
        ([EXPIRY, claim(4)], 1),
        ([write(5, 1)], 1),
        ([{"records/chain/web": None}], 1),
    ],
)
def test_writers_in_the_store(more, findings):
    assert len(list(in_the_store(history(claim(5), write(5, 1), *more)))) == findings


def role(port, generation, asked="primary", xid=1):
    return "\n".join(
        f"vconn|DBG|tcp:127.0.0.1:{port}: {what} (OF1.3) (xid=0x{xid}): "
        f"role={name} generation_id={generation}"
        for what, name in (
            ("received: OFPT_ROLE_REQUEST", asked),
            ("sent (Success): OFPT_ROLE_REPLY", "primary"),
        )
    )


MOD = "vconn|DBG|tcp:127.0.0.1:6653: received: OFPT_FLOW_MOD (OF1.3) (xid=0x7): ADD actions=drop"
REFUSED = (
    "vconn|DBG|tcp:127.0.0.1:6653: sent (Success): OFPT_ERROR (OF1.3) (xid=0x7): "
    "OFPBRC_IS_SECONDARY"
)


@pytest.mark.parametrize(
    ("more", "findings"),
    [
        ([MOD, role(6654, 6), MOD, REFUSED], 0),
        ([role(6654, 6), MOD], 1),
        ([role(6654, 6), role(6653, 5)], 1),
        ([role(6654, 5)], 1),
        ([role(6654, 6), role(6653, 5, "nochange", 2)], 0),
    ],
)
def test_writers_in_the_switches(more, findings):
    assert len(list(in_the_switches("\n".join([role(6653, 5), *more])))) == findings


def test_overbooking():
    legs = [[["s1", 1, 3], ["s2", 3, 2]], [["s2", 2, 1]]]
    request = {"bandwidth": 6, "functions": [{"cpu": 3}]}
    chain = json.dumps({"request": request, "route": {"hosts": ["e2"], "legs": legs}})
    changes = history(
        {"records/chain/a": chain}, {"records/chain/b": chain}, {"records/chain/a": None}
    )
    assert list(overbooked(changes, {"e2": 5}, {frozenset(("s1", "s2")): 10})) == [
        "6 cpu on e2 at revision 1",
        "12 Mb/s on s1>s2 at revision 1",
    ]
