"""Compares what a listener has recorded of two simulated worlds."""


def transcript(record):
    """The times and details of the events, by host and kind."""
    events = {}
    for at, host, kind, detail in record:
        events.setdefault((host, kind), []).append((round(at, 9), detail))
    return events


def differences(one, other):
    """The hosts and kinds for which two transcripts differ."""
    return {key for key in one.keys() | other.keys() if one.get(key) != other.get(key)}
