"""Compares what a listener has recorded of two simulated worlds."""

_HANDSHAKE_WRITES = 2  # each way; their lengths vary with the signature and with nothing else
_CATALOGUE_WRITE = 3  # the server's, whose length varies with the files' times
_SIGNATURE_SECONDS = 1e-5  # that those few bytes may shift a time


def transcript(record):
    """The times and details of the events, by host and kind."""
    events = {}
    for at, host, kind, detail in record:
        events.setdefault((host, kind), []).append((at, detail))
    for (_, kind), each in events.items():
        if kind == "is sent":
            del each[:_CATALOGUE_WRITE]
        elif kind == "sends":
            del each[:_HANDSHAKE_WRITES]
    return events


def differences(one, other):
    """The hosts and kinds for which two transcripts differ."""
    return {key for key in one.keys() | other.keys() if not _are_alike(one.get(key, []), other.get(key, []))}


def _are_alike(events, others):
    return len(events) == len(others) and all(
        detail == other_detail and abs(at - other_at) < _SIGNATURE_SECONDS
        for (at, detail), (other_at, other_detail) in zip(events, others, strict=True)
    )
