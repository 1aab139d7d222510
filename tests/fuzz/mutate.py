"""Damages sound inputs. A case follows from its seed alone, so each failure can be run again."""

import itertools
import os
import random
import time

EDGES = [0, 1, 2, 6, 0x7F, 0x80, 0xFE, 0xFF]


def cases(count):
    """Random generators: `count` of them, or as many as fit in NCP_FUZZ_SECONDS."""
    first = int(os.environ.get("NCP_FUZZ_SEED", "0"))
    end = time.monotonic() + float(os.environ.get("NCP_FUZZ_SECONDS", "0"))
    for done in itertools.count():
        if done >= count and time.monotonic() > end:
            return
        yield random.Random(first + done)


def damaged(rng, samples):
    data = bytearray(rng.choice(samples))
    for _ in range(rng.choice([1, 1, 1, 2, 3, 8])):
        at, size = rng.randrange(len(data) + 1), rng.choice([1, 1, 2, 4, 6, 16])
        data[at : at + size] = rng.choice(
            [
                rng.randbytes(size),
                bytes([rng.choice(EDGES)]) * size,
                rng.choice(samples)[at : at + size],
                data[at : at + size] * rng.choice([0, 2, 40]),
            ]
        )
    return bytes(data[: rng.randrange(len(data) + 1)] if rng.random() < 0.1 else data)


ODD = [
    *(None, True, False, [], {}, [[]], [None], {"": 0}),
    *(0, -1, 1, 2, 64, 255, 65535, 65536, 2**32, 10**30, -0.0, 0.1, 1e-12, 1e308),
    *("", " ", "\0", "\n", "x" * 5000, "é", "٣", "²", "1-", "9-1", "0-65535", "1e999", "nan"),
    *("1e-99 Gbps", "9" * 400, "0.0.0.0", "0.0.0.0/0", "::/0", "::", "fe80::1%eth0", "224.0.0.1"),
    *("::ffff:10.0.0.1", "fd00::1", "10.0.0.1", "10.0.0.3", "10.0.0.0/8", "255.255.255.255"),
    *("nat", "dpi", "ratelimit", "icmp", "sctp", "bypass", "failed", "e1"),
]


def twisted(rng, value):
    """A JSON value with one part replaced, left out or repeated."""
    if not isinstance(value, (dict, list)) or not value or rng.random() < 0.03:
        return rng.choice(ODD)
    copy = value.copy()
    key = rng.choice(list(copy) if isinstance(copy, dict) else range(len(copy)))
    if rng.random() < 0.1:
        del copy[key]
    elif isinstance(copy, list) and rng.random() < 0.1:
        copy *= rng.choice([2, 40])
    else:
        copy[key] = twisted(rng, copy[key])
    return copy
