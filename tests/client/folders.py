"""A client's folder and a catalogue, for the tests that need no server."""

import contextlib
import hashlib
import threading

from hushcast import Entry
from hushcast.client.order import Order
from hushcast.client.store import Store


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def catalogue_of(files):
    """Entries for {name: bytes}. Ids count the distinct contents, in order."""
    contents = list(dict.fromkeys(files.values()))
    return [
        Entry(contents.index(data), name, len(data), 0, False, sha256(data)) for name, data in files.items()
    ]


def write_files(folder, files):
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)


@contextlib.contextmanager
def open_order(folder, overwrite=False):
    with (
        contextlib.closing(Store(folder, overwrite=overwrite, sync=False)) as store,
        contextlib.closing(Order(store, folder.with_name("cache"))) as order,
    ):
        assert store.lock()
        yield order


def review(order, library, names):
    """The byte ranges that the order asks for, and the ids that it says it has."""
    catalogue = catalogue_of(library)
    chosen = [entry for entry in catalogue if entry.name in names]
    return order.review(catalogue, chosen, threading.Event()), sorted(order.held)


def receive(order, content, offset, data):
    """Hand the order some bytes, as the decoder does."""
    partial = order.wanted[content]
    partial.write(offset, memoryview(data))
    partial.finalise(offset, memoryview(data))
    if partial.complete:
        order.conclude(partial)


def statuses(order):
    return {outcome.name: outcome.status for outcome in order.outcomes.values()}


def errors(order):
    return {outcome.name: outcome.error for outcome in order.outcomes.values() if outcome.error}
