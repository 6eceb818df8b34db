"""What the tests of `get --output` share."""

import os
import random
from pathlib import Path

from hushcast.client.download import Download
from hushcast.client.output import fetch_to
from hushcast.protocol.tickets import parse_ticket
from tests.support import prose


def image_of(size, seed=0):
    """Runs of noise, of text and of zeros, as on a disk."""
    rng, data = random.Random(seed), bytearray()
    while len(data) < size:
        make = rng.choice([rng.randbytes, bytes, lambda length: prose(length, rng.getrandbits(32))])
        data += make(rng.choice([100, 5000, 50_000, 500_000]))
    return bytes(data[:size])


def publish(library, data, name="image"):
    """Put a file into the library at one stroke."""
    library.mkdir(exist_ok=True)
    library.with_name("next").write_bytes(data)
    os.rename(library.with_name("next"), library / name)
    return library


def fetch_output(local, output, observer=None, name="image", **options):
    download = Download([name], Path(), parse_ticket(local.ticket), observer=observer, **options)
    return fetch_to(output, download)
