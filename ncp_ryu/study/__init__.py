"""The placement study: network files, workloads, the simulator and its figures."""
