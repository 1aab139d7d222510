"""Networks in Mininet, cut off from the machine, with the controller and agents running."""
