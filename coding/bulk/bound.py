"""A number of bytes that no code can beat, linear or not.

Take the clients in any order, and tell each all that those before it hold and want. It must still be sent
whatever else it wants, so those bytes add up to a bound (Bar-Yossef, Birk, Jayram and Kol, 2011).
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hushcast.coding.bulk.messages import Message, count_clients

_MOST_ORDERS = 16
_PAIRS_AT_ONCE = 1 << 20  # of a message and a client. A problem with more also gets fewer orders.

_Counts = NDArray[np.int64]


class _Relation:
    """Which clients want, or know, which messages. It is kept packed, a bit for each pair."""

    def __init__(self, masks: Sequence[int], messages: Sequence[Message], clients: int) -> None:
        self._clients = clients
        self._lengths = np.array([message.length for message in messages], np.int64)
        packed = b"".join(mask.to_bytes(clients // 8 + 1, "little") for mask in masks)
        self._bits = np.frombuffer(packed, np.uint8).reshape(len(masks), -1)
        self.all_bytes = self.bytes_by_client(np.arange(len(masks)))

    def messages_of(self, client: int) -> NDArray[np.bool_]:
        byte, bit = divmod(client, 8)
        return (self._bits[:, byte] >> bit & 1).view(np.bool_)

    def bytes_by_client(self, indices: _Counts) -> _Counts:
        """For each client, the bytes of those of these messages that it is related to."""
        totals = np.zeros(self._clients, np.int64)
        step = 1 + _PAIRS_AT_ONCE // self._clients
        for start in range(0, len(indices), step):
            some = indices[start : start + step]
            related = np.unpackbits(self._bits[some], axis=1, count=self._clients, bitorder="little")
            totals += np.einsum("m,mc->c", self._lengths[some], related)
        return totals


def wanted_bytes(messages: Sequence[Message], clients: int) -> _Counts:
    """How many bytes of these messages each client wants."""
    return _Relation([message.wanters for message in messages], messages, clients).all_bytes


def lower_bound(messages: Sequence[Message]) -> int:
    """The best bound of a few orders, which start with the neediest clients.

    An order goes on with the client that adds the most to the bound, for the bytes that it gives away.
    """
    if not messages:
        return 0
    clients = count_clients(messages)
    wants = _Relation([message.wanters for message in messages], messages, clients)
    knows = _Relation([message.wanters | message.holders for message in messages], messages, clients)

    def bound_from(client: int) -> int:
        total = 0
        is_untold = np.ones(len(messages), np.bool_)
        untold_wanted = wants.all_bytes.copy()
        untold_known = knows.all_bytes.copy()
        while untold_wanted[client]:
            total += int(untold_wanted[client])
            told = np.flatnonzero(is_untold & knows.messages_of(client))
            is_untold[told] = False
            untold_wanted -= wants.bytes_by_client(told)
            untold_known -= knows.bytes_by_client(told)
            client = _best_next(untold_wanted, untold_known)
        return total

    orders = min(_MOST_ORDERS, 1 + _PAIRS_AT_ONCE // (clients * len(messages)))
    neediest = np.argsort(-wants.all_bytes)[:orders].tolist()
    return max(map(bound_from, {_best_next(wants.all_bytes, knows.all_bytes), *neediest}))


def _best_next(wanted: _Counts, known: _Counts) -> int:
    return int((wanted / np.maximum(known, 1)).argmax())
