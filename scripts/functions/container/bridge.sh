#!/bin/sh -e
# An example of a function in a container: joins the two interfaces of wire mode with a bridge.

# A container's first process ends on SIGTERM only if it asks to.
trap exit TERM

ip link delete joint 2>/dev/null || true # it is still there after a restart
ip link add joint type bridge
ip link set "$NCP_IN" master joint
ip link set "$NCP_OUT" master joint
ip link set joint up
echo "ready: bridging for $NCP_CHAIN"
sleep 2147483647 &
wait
