"""Place chains of network functions on an edge network and steer traffic through them.

The names below are the public Python interface; docs/python.md describes them.
"""

from typing import TYPE_CHECKING

from ncp_ryu.errors import NcpError, Refusal
from ncp_ryu.northbound.client import Client

if TYPE_CHECKING:
    from ncp_ryu.study.notebook import simulate

__all__ = ["Client", "NcpError", "Refusal", "simulate"]
__version__ = "0.1.0"


def __getattr__(name: str) -> object:
    """The simulator is imported only when it is used, for the client must start quickly."""
    if name != "simulate":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from ncp_ryu.study import notebook

    return notebook.simulate
