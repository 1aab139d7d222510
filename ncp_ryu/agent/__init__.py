"""The compute host's side: runs function instances for the controller. Kept light to import."""
