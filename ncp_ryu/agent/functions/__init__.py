"""The built-in functions. Each turns its params into commands to run in an instance's namespace.

Params never reach a command as text: they are parsed into numbers and addresses, and printed anew.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from ncp_ryu.agent.functions import dpi, firewall, nat, ratelimit
from ncp_ryu.agent.ruleset import ACCEPT, ruleset
from ncp_ryu.agent.system import Command


class Function(NamedTuple):
    commands: Callable[[dict[str, Any]], list[Command]]
    sample: dict[str, Any]
    """Params with which to try whether this machine can run the function."""
    queue_drops: Callable[[], int] = lambda: 0
    """Packets dropped after the ruleset passed them. Called inside the namespace."""


MONITOR = Function(lambda _: [ruleset([ACCEPT])], {})
BUILT_IN = {
    "monitor": MONITOR,
    "firewall": Function(firewall.commands, {}),
    "nat": Function(nat.commands, {"address": "192.0.2.1"}),
    "dpi": Function(dpi.commands, {"patterns": ["sample"]}),
    "ratelimit": Function(ratelimit.commands, {"rate": 1}, ratelimit.queue_drops),
}
