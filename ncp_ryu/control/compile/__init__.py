"""Pure functions from a chain, a port or an endpoint to the rules that it needs."""
