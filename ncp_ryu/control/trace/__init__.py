"""Sends a probe through a chain, and follows it."""
