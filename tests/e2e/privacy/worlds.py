"""Two real rounds, in which two clients swap their requests, as a listener on the LAN sees them."""

from benchmarks.sniffer import record_round
from hushcast.lab.workloads import make_library
from tests.support import MB

SMALL = {f"small/{number}": 100_000 for number in range(40)}
SIZES = SMALL | {"large": 6 * MB}
_HANDSHAKE_RECORDS = 6  # at most, each way; their lengths vary with the signature


def record_worlds(lan, tmp_path, *flags, **prefixes):
    library = make_library(tmp_path / "library", SIZES)
    return [
        record_round(
            lan, library, [["get", name, *flags] for name in names], ["--rate", "60mbit"], **prefixes
        )
        for names in (["small", "large"], ["large", "small"])
    ]


def blocks_on_the_wire_at_leaves(recording):
    """For each client, how many blocks before the stream's end it left. The last block takes little time."""
    data = recording.data()
    last = max(event.detail[0] for event in data)
    return [
        last - max(event.detail[0] for event in data if event.at < recording.left_at(host)) for host in (1, 2)
    ]


def record_lengths(recording, kind):
    """For each client, the lengths that its TLS records have.

    The last is left out, since the server ends with this round, and says so to whoever is still connected.
    """
    return [{event.detail for event in recording.of(host, kind)[_HANDSHAKE_RECORDS:-1]} for host in (1, 2)]
