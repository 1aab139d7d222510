"""What switches send: their connections and their packet-ins."""
