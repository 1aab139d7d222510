"""The JSON-RPC interface: its methods, its server and its client."""
