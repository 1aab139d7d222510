"""`python -m ncp_ryu` is `ncp`."""

from ncp_ryu.cli import main

main(prog_name="ncp")
