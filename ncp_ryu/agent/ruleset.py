"""The nftables table of a routed instance: it counts packets, and lets a function judge them."""

from __future__ import annotations

from collections.abc import Iterable

from ncp_ryu.agent.system import Command, nft
from ncp_ryu.agent.wiring import MARKS, PASS
from ncp_ryu.model.labels import PROBE_ID

TABLE = "ncp"
ACCEPT, DROP = "goto pass", "goto refuse"


def _from_the_destination(family: str, source: int, bits: int) -> str:
    """Statements that give an ICMP error, as its source, the destination of the packet it quotes.

    An instance has no address, and this is the only one that passes every sender's reverse path
    filter. Only a copy between named fields mends checksums, and nftables 1.1 lets raw bits into
    no named field, so the error's own destination holds the address for a moment.
    """
    quoted = 64 + source  # in bits, behind the ICMP header
    destination = f"@nh,{source + bits},{bits}"
    return (
        f"{destination} set @th,{quoted + bits},{bits}"
        f" {family} saddr set {family} daddr"
        f" {destination} set @th,{quoted},{bits}"
    )


def count_probes(counter: str) -> str:
    """Rules that count the probes of a trace."""
    return f"""
        ip ecn ce ip id {PROBE_ID} counter name {counter}
        ip6 ecn ce ip6 flowlabel {PROBE_ID} counter name {counter}
    """


def ruleset(rules: Iterable[str], chains: str = "") -> Command:
    """Load the table. One of `rules` must end in ACCEPT or DROP for each packet.

    The judge runs after reassembly, connection tracking and the undoing of NAT. Of its own
    packets an instance sends only ICMP errors about those that it accepted. They lose their mark,
    so as not to count as forwarded.
    """
    judgement = "\n".join(rules)
    marking = "\n".join(f'iifname "{name}" meta mark set {MARKS[name]} accept' for name in MARKS)
    script = f"""
        table inet {TABLE} {{
            counter entered {{}}
            counter refused {{}}
            counter forwarded {{}}
            counter probes_in {{}}
            counter probes_out {{}}
            chain pass {{
                ip ttl < 2 counter name refused
                ip6 hoplimit < 2 counter name refused
                {marking}
            }}
            chain refuse {{ counter name refused drop; }}
            chain strays {{
                type filter hook prerouting priority -450
                meta pkttype != host iif != lo drop
            }}
            chain judge {{
                type filter hook prerouting priority 0; policy drop
                iif lo accept
                counter name entered
                {count_probes("probes_in")}
                {judgement}
            }}
            chain leave {{
                type filter hook postrouting priority 1000
                meta mark & {PASS} != 0 counter name forwarded
                tcp flags & syn != 0 tcp option maxseg size set rt mtu
                {count_probes("probes_out")}
            }}
            chain silence {{
                type filter hook output priority 0; policy drop
                oif lo accept
                meta mark set 0
                icmp type {{ 3, 11 }} {_from_the_destination("ip", 96, 32)} accept
                icmpv6 type 1-3 {_from_the_destination("ip6", 64, 128)} accept
            }}
            {chains}
        }}
    """
    return nft(script)
