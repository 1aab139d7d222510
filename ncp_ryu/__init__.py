"""Place chains of network functions on an edge network and steer traffic through them.

The names below are the public Python interface; docs/python.md describes them.
"""

from ncp_ryu.errors import NcpError, Refusal
from ncp_ryu.northbound.client import Client

__all__ = ["Client", "NcpError", "Refusal"]
__version__ = "0.1.0"
