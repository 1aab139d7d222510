#!/usr/bin/env python3
"""An example of a wire function: copies frames between two interfaces, with packet sockets.

It drops those that hold the text of the param `block`, if there is one.
"""

import json
import os
import select
import socket
import sys

EVERY_PROTOCOL, SO_RCVBUFFORCE = 3, 33

with open(os.environ["NCP_PARAMS_FILE"], encoding="utf-8") as file:
    block = json.load(file).get("block", "")
if not isinstance(block, str):
    sys.exit(f"block must be text, not {block!r}")
pattern = block.encode()


def attach(interface: str) -> socket.socket:
    # With no protocol yet, it hears nothing of other interfaces before it is bound.
    sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    sock.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 20)
    sock.bind((interface, EVERY_PROTOCOL))
    return sock


inward, outward = attach(os.environ["NCP_IN"]), attach(os.environ["NCP_OUT"])
opposite = {inward: outward, outward: inward}
print("ready", flush=True)
while True:
    for sock in select.select(list(opposite), [], [])[0]:
        try:
            frame, (_, _, kind, *_) = sock.recvfrom(1 << 16)
            # A packet socket also hears what other sockets send on its interface.
            if kind != socket.PACKET_OUTGOING and not (pattern and pattern in frame):
                opposite[sock].send(frame)
        except OSError as error:  # a full queue, or an MTU that has just been lowered
            print(f"lost a frame: {error.strerror}", flush=True)
