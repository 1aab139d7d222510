"""Placement algorithms. Each reads a network and places chains on it, or raises a `Refusal`."""
