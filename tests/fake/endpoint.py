"""A machine that answers ARP and neighbour discovery, and keeps all else that it receives."""

from ipaddress import IPv4Address, IPv6Address, ip_address

from tests.fake import packets


class Endpoint:
    def __init__(self, name, mac, ip, ip6, emit):
        self.name, self.mac, self.ip, self.ip6 = name, mac, ip, ip6
        self.vlan = None
        self.emit = lambda frame: emit(packets.tag(frame, self.vlan))
        self.silent = False
        self.inbox = []
        self.neighbours = {}

    def packet(self, to, *, version=4, **fields):
        """An IP packet for another endpoint. `fields` are those of `packets.ip`."""
        source, destination = (self.ip, to.ip) if version == 4 else (self.ip6, to.ip6)
        own = {"to_mac": to.mac, "from_mac": self.mac, "source": source, "destination": destination}
        return packets.ip(**{**own, **fields})

    def ask(self, address):
        """Look for an address. The answer will be in `neighbours`."""
        self.emit(packets.question(self.mac, self.ip6 if ":" in address else self.ip, address))

    def announce(self):
        self.ask(self.ip)

    def receive(self, frame):
        fields = packets.read(frame)
        to = fields["eth_dst"]
        if (
            self.silent
            or fields["eth_type"] in (packets.LLDP, packets.BRIDGED)
            or fields["vlan_vid"] & 0xFFF != (self.vlan or 0)
            or not (to == self.mac or to >> 40 & 1)
        ):
            return
        if "arp_op" in fields:
            asks, sender = fields["arp_op"] == 1, IPv4Address(fields["arp_spa"])
            subject = IPv4Address(fields["arp_tpa"]) if asks else sender
        elif "ipv6_nd_target" in fields:
            asks = fields["icmpv6_type"] == packets.SOLICITATION
            sender, subject = IPv6Address(fields["ipv6_src"]), IPv6Address(fields["ipv6_nd_target"])
        else:
            self.inbox.append(packets.untag(frame))
            return
        # Neighbour discovery gives the MAC in an option, after the target.
        option = packets.untag(frame)[80:86]
        mac = fields.get("arp_sha", int.from_bytes(option, "big") or fields["eth_src"])
        if not asks:
            self.neighbours[str(subject)] = mac
        elif subject in (ip_address(self.ip), ip_address(self.ip6)):
            self.emit(packets.answer(self.mac, subject, mac, sender))
