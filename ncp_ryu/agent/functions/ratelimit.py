"""Shapes each direction to a rate, with a token bucket and a short queue that both lanes share.

An nftables limit would not do: its bucket holds a whole second, and TCP needs a queue.
"""

from __future__ import annotations

import json
from typing import Any

from ncp_ryu.agent.ruleset import ACCEPT, ruleset
from ncp_ryu.agent.system import Command, batch
from ncp_ryu.errors import InputError
from ncp_ryu.model import units

_SLOWEST, _FASTEST = 10**3, 10**11  # bit/s
_FRAME = 1514
_QUEUES = {"forward": "out", "backward": "in"}


def commands(params: dict[str, Any]) -> list[Command]:
    try:
        bits = min(units.bandwidth(params.get("rate")), _FASTEST)
    except ValueError as error:
        raise InputError(f"rate {error}") from None
    if bits < _SLOWEST:
        raise InputError("rate must be at least 1 kb/s")
    burst = max(bits // 8 // 50, 2 * _FRAME)  # 20 ms
    limit = max(bits // 8 // 20, 10 * _FRAME)  # 50 ms, or TCP's first window
    shaping = []
    for queue, side in _QUEUES.items():
        shaping.append(f"qdisc add dev {queue} root tbf rate {bits}bit burst {burst} limit {limit}")
        redirect = f"action mirred egress redirect dev {queue}"
        for lane in (0, 1):
            shaping += [
                f"qdisc add dev {side}{lane} clsact",
                f"filter add dev {side}{lane} egress u32 match u32 0 0 {redirect}",
            ]
    devices = [f"link add {queue} up group 1 type ifb" for queue in _QUEUES]
    return [ruleset([ACCEPT]), batch("ip", devices), batch("tc", shaping)]


def queue_drops() -> int:
    queues = json.loads(Command(("tc", "-json", "-statistics", "qdisc", "show")).run())
    return sum(queue["drops"] for queue in queues if queue["kind"] == "tbf")
