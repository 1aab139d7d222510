"""Makes switches and agents hold what is wanted, and reads their counters."""
