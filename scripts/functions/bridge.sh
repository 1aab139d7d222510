#!/bin/sh
# An example of a wire function: a learning Linux bridge, whose own nftables table drops telnet.
set -e

# After a restart the bridge and the table are still there.
ip link show br0 >/dev/null 2>&1 || ip link add br0 type bridge
nft -f - <<RULES
table bridge wall
delete table bridge wall
table bridge wall {
    chain forward {
        type filter hook forward priority 0
        tcp dport 23 drop
    }
}
RULES
ip link set "$NCP_IN" master br0
ip link set "$NCP_OUT" master br0
ip link set br0 up

# The kernel does the work, but frames pass only while this process lives.
echo ready
exec sleep infinity
