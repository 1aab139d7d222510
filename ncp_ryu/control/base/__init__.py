"""Plumbing and plain values that all other layers use."""
