"""The built-in networks. This folder is installed as `ncp_ryu.topologies`."""
