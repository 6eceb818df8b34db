"""Decodes requests, within each ticket name's share of memory.

A request is decoded only once there is room for it and for its plan. Clones send the very same bytes, and
then share one decoded request, which is planned once. That never reaches across ticket names, where the time
that it saves would tell one client what another has asked for.
"""

import asyncio
import contextlib
import hashlib
from collections import defaultdict
from typing import cast

import msgspec

from hushcast.protocol import bitmaps, limits
from hushcast.protocol.catalogue import STAND_IN_ID
from hushcast.protocol.messages import Request, decode
from hushcast.protocol.packed_tuples import Wants
from hushcast.server.access.quotas import FREE_BYTES, Quotas, Reservation
from hushcast.server.delivery.participant import ValidatedRequest
from hushcast.server.planning.demands import Sizes, check_request, content_bytes, total_bytes
from hushcast.server.planning.id_spaces import wants_in_round

MEMORY_PER_WANT = 768  # bytes; an upper bound at the peak of planning, which `benchmarks/abuse.py` measures
_SHORTEST_WANT_BYTES = 4  # on the wire
_WORK_BYTES_PER_WANT = 600  # planning and sending a want takes about as long as so many bytes at 100 Mbit/s


class RequestDecoder:
    """Decodes and validates requests, once there is memory for them."""

    def __init__(self, quotas: Quotas) -> None:
        self._quotas = quotas
        self._by_bytes: dict[tuple[str, int, bytes], ValidatedRequest] = {}
        self._locks: dict[str, asyncio.Lock] = defaultdict(asyncio.Lock)  # by ticket name

    async def decode(
        self,
        encoded: bytes,
        ticket: str,
        first_id: int,
        sizes: Sizes,
        id_limit: int,
        *,
        is_shared: bool,
    ) -> ValidatedRequest:
        """Enter the result's `memory` at once. `first_id`, `sizes` and `id_limit` are of the ticket's view.

        Raises `ProtocolError` for a request that no honest client sends.
        """
        key = ticket, first_id, hashlib.sha256(encoded).digest()
        unpadded_bytes = len(encoded.rstrip(b"\0"))
        most_bytes = _memory_for(min(limits.WANTS, unpadded_bytes // _SHORTEST_WANT_BYTES), id_limit)
        is_small = most_bytes <= FREE_BYTES
        if is_shared and key in self._by_bytes:
            return self._by_bytes[key]
        async with contextlib.nullcontext() if is_small else self._locks[ticket]:
            if is_shared and key in self._by_bytes:  # its clone has been decoded while it waited
                return self._by_bytes[key]
            memory = await self._quotas.requests.reserve(ticket, most_bytes)
            try:
                if is_small:
                    validated = _validate(encoded, first_id, sizes, id_limit, memory)
                else:
                    validated = await self._quotas.in_thread(
                        ticket, lambda _: _validate(encoded, first_id, sizes, id_limit, memory)
                    )
            except BaseException:
                memory.shrink_to(0)
                raise
        memory.shrink_to(_memory_for(len(validated.request.wants), id_limit))
        if is_shared:
            self._by_bytes[key] = validated
            memory.on_ended = lambda: self._by_bytes.pop(key)
        return validated


def _memory_for(wants: int, id_limit: int) -> int:
    return wants * MEMORY_PER_WANT + 2 * id_limit // 8


def _validate(
    encoded: bytes, first_id: int, sizes: Sizes, id_limit: int, memory: Reservation
) -> ValidatedRequest:
    sent = bitmaps.with_plain_bitmaps(cast(Request, decode(encoded)))
    all_wants = Wants(sent.wants)
    sent = msgspec.structs.replace(sent, wants=all_wants)  # which frees the decoded tuples
    check_request(sent, sizes)
    wants = all_wants.only(content in sizes for content in all_wants.columns()[0])
    has = bitmaps.below(sent.has, id_limit)
    selection = bitmaps.below(sent.selection, id_limit)
    return ValidatedRequest(
        msgspec.structs.replace(sent, wants=wants_in_round(wants, first_id), has=has, selection=selection),
        memory,
        work_bytes=total_bytes(wants) + len(wants) * _WORK_BYTES_PER_WANT,
        content_bytes=content_bytes(wants, sizes),
        wants_stand_in=STAND_IN_ID in all_wants.columns()[0],
        first_id=first_id,
    )
