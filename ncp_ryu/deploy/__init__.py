"""Real machines: their Open vSwitch bridges, and the systemd units."""
