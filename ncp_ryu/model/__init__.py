"""Requests, placements, the network and its ledger: plain data, no I/O."""
