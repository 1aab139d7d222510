"""Replays a trace of requests in a lab, with traffic on each chain and faults on a schedule."""
