"""The decisions of the controller. Sockets and the clock are handed in from outside."""
