"""All that a placement plug-in needs. docs/plugins.md has the contract and an example."""

from ncp_ryu.errors import Refusal
from ncp_ryu.model.network import Host, Link, Network, Site
from ncp_ryu.model.placement import Demand, Function, Placement
from ncp_ryu.placement.draft import Draft

__all__ = ["Demand", "Draft", "Function", "Host", "Link", "Network", "Placement", "Refusal", "Site"]
