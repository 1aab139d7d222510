"""A lab's stand-in for an appliance: a Mininet host with two cables and a Linux bridge."""

from __future__ import annotations

from typing import NamedTuple

from ncp_ryu.errors import InputError, Refusal, brief, nearest
from ncp_ryu.model import config
from ncp_ryu.model.schema import parse
from ncp_ryu.topologies.networks import Layout

BRIDGE = "br0"
_LONGEST_NAME = 10  # with "-eth0", an interface's name


class Appliance(NamedTuple):
    name: str
    type: str
    switch: str
    capacity: float = 8

    @classmethod
    def read(cls, text: str) -> Appliance:
        """From NAME:TYPE:SWITCH, or with :CAPACITY too."""
        words = [word.strip() for word in text.split(":")]
        if len(words) not in (3, 4):
            raise InputError(f"an appliance is NAME:TYPE:SWITCH[:CAPACITY], not {brief(text)}")
        try:
            box = parse(
                config.Appliance, {"capacity": 8, **dict(zip(cls._fields, words)), "ports": [1, 2]}
            )
        except Refusal as refusal:
            raise InputError(f"appliance {brief(text)}: {refusal}") from None
        return cls(box.name, box.type, box.switch, box.capacity)


def check_appliances(appliances: list[Appliance], layout: Layout) -> None:
    taken = {*layout.switches, *(h.name for h in layout.hosts), *(e.name for e in layout.endpoints)}
    for name, _, switch, _ in appliances:
        if switch not in layout.switches:
            raise InputError(
                f"appliance {name}: there is no {switch}{nearest(switch, layout.switches)}"
            )
        if name in taken or len(name) > _LONGEST_NAME or not name.isalnum():
            raise InputError(
                f"appliance {name}: its name must be unused, and at most {_LONGEST_NAME} "
                "letters and digits"
            )
        taken.add(name)
