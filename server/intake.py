"""Takes in requests, within each ticket name's share of memory.

A request is decoded only once there is room for it and for its plan. Clones send the very same bytes, and
then share one decoded request, which is planned once. That never reaches across ticket names, where the time
that it saves would tell one client what another has asked for.
"""

import asyncio
import contextlib
import hashlib
from collections import defaultdict
from dataclasses import dataclass
from typing import cast

import msgspec

from hushcast.protocol import bitmaps, limits
from hushcast.protocol.catalogue import STAND_IN_ID
from hushcast.protocol.messages import Request, decode
from hushcast.server.fair_shares import FREE_BYTES, FairShares, Reservation
from hushcast.server.planning.demands import Sizes, check_request, total_bytes
from hushcast.server.scopes import Scope

BYTES_A_WANT = 768  # of memory; `benchmarks/abuse.py` shows 550 to 750 at the peak of planning
_SHORTEST_WANT_BYTES = 4  # on the wire
_WORK_BYTES_A_WANT = 600  # planning and sending a want takes about as long as so many bytes at 100 Mbit/s


@dataclass(frozen=True, eq=False)
class Application:
    """A sound request, cut down to the content that exists. Whoever keeps it enters `memory` meanwhile."""

    request: Request
    memory: Reservation
    work_bytes: int  # how much it asks of the server, in bytes of multicast
    content_bytes: int  # the sizes of the contents that it wants, all or part of
    wants_stand_in: bool


class Intake:
    """Turns encoded requests into applications."""

    def __init__(self, shares: FairShares) -> None:
        self._shares = shares
        self._by_bytes: dict[tuple[str, Scope | None, bytes], Application] = {}
        self._turns: dict[str, asyncio.Lock] = defaultdict(asyncio.Lock)  # by ticket name

    async def accept(
        self,
        encoded: bytes,
        ticket: str,
        scope: Scope | None,
        sizes: Sizes,
        id_limit: int,
        *,
        is_shared: bool,
    ) -> Application:
        """Enter the result's `memory` at once. `sizes` and `id_limit` are those of the scope.

        Raises `ProtocolError` for a request that no honest client sends.
        """
        key = ticket, scope, hashlib.sha256(encoded).digest()
        most_bytes = _memory_for(min(limits.WANTS, len(encoded) // _SHORTEST_WANT_BYTES), id_limit)
        is_small = most_bytes <= FREE_BYTES
        if is_shared and key in self._by_bytes:
            return self._by_bytes[key]
        async with contextlib.nullcontext() if is_small else self._turns[ticket]:
            if is_shared and key in self._by_bytes:  # its twin has been let in while it waited
                return self._by_bytes[key]
            memory = await self._shares.requests.reserve(ticket, most_bytes)
            try:
                if is_small:
                    application = _application(encoded, sizes, id_limit, memory)
                else:
                    application = await self._shares.in_thread(
                        ticket, lambda _: _application(encoded, sizes, id_limit, memory)
                    )
            except BaseException:
                memory.shrink_to(0)
                raise
        memory.shrink_to(_memory_for(len(application.request.wants), id_limit))
        if is_shared:
            self._by_bytes[key] = application
            memory.on_ended = lambda: self._by_bytes.pop(key)
        return application


def _memory_for(wants: int, id_limit: int) -> int:
    return wants * BYTES_A_WANT + 2 * id_limit // 8


def _application(encoded: bytes, sizes: Sizes, id_limit: int, memory: Reservation) -> Application:
    sent = bitmaps.with_plain_bitmaps(cast(Request, decode(encoded)))
    check_request(sent, sizes)
    wants = tuple(want for want in sent.wants if want.content in sizes)
    has, selection = bitmaps.below(sent.has, id_limit), bitmaps.below(sent.selection, id_limit)
    return Application(
        msgspec.structs.replace(sent, wants=wants, has=has, selection=selection),
        memory,
        work_bytes=total_bytes(wants) + len(wants) * _WORK_BYTES_A_WANT,
        content_bytes=sum(sizes[content] for content in {want.content for want in wants}),
        wants_stand_in=any(want.content == STAND_IN_ID for want in sent.wants),
    )
