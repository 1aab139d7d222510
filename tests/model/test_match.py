from functools import cache
from ipaddress import ip_address, ip_network
from itertools import product

from hypothesis import given, settings
from hypothesis import strategies as st

from ncp_ryu.model.match import Match, port_masks


def ranges(top):
    return st.tuples(st.integers(0, top), st.integers(0, top)).map(lambda r: (min(r), max(r)))


PREFIXES = st.sampled_from(["10.0.0.0/31", "10.0.0.0/32", "10.0.0.1/32"]).map(ip_network)
MATCHES = st.builds(
    Match,
    PREFIXES,
    PREFIXES,
    st.sampled_from([None, 6, 17]),
    ranges(2),
    ranges(2),
    st.sampled_from([None, 0, 1]),
)


def packets(match):
    addresses = [ip_address("10.0.0.0"), ip_address("10.0.0.1")]
    return set(
        product(
            [a for a in addresses if a in match.source],
            [a for a in addresses if a in match.destination],
            [p for p in (6, 17) if match.protocol in (None, p)],
            range(match.source_ports[0], match.source_ports[1] + 1),
            range(match.destination_ports[0], match.destination_ports[1] + 1),
            [d for d in (0, 1) if match.dscp in (None, d)],
        )
    )


@settings(max_examples=300)
@given(MATCHES, MATCHES)
def test_matches_overlap_exactly_when_they_share_a_packet(a, b):
    assert a.overlaps(b) == bool(packets(a) & packets(b))
    if a.overlaps(b):
        assert packets(a.common(b)) == packets(a) & packets(b)


@cache
def fewest_blocks(low, high):
    if low > high:
        return 0
    sizes = [1 << n for n in range(17) if low % (1 << n) == 0 and low + (1 << n) - 1 <= high]
    return 1 + min(fewest_blocks(low + size, high) for size in sizes)


@given(ranges(200))
def test_a_port_range_takes_the_fewest_prefixes(ports):
    assert len(port_masks(ports)) == fewest_blocks(*ports)


@given(ranges(65535))
def test_the_prefixes_of_a_port_range_cover_it_exactly(ports):
    covered = [p for value, mask in port_masks(ports) for p in range(value, value + 0x10000 - mask)]
    assert covered == list(range(ports[0], ports[1] + 1))
