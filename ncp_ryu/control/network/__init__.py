"""What the network is: switches, links, compute hosts and endpoints."""
