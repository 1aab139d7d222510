"""A network in one process, on a virtual clock, that drives the real controller with bytes.

`network.Network` wires it together. Switches, agents and endpoints do no I/O and know nothing of
it, nor of Ryu, so they can also be put behind real sockets.
"""
