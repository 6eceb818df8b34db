"""What all rounds of a server share."""

import threading
import time
from collections.abc import Sequence

from hushcast.observer import Observer
from hushcast.protocol import limits
from hushcast.protocol.messages import Request
from hushcast.server.access.quotas import Quotas
from hushcast.server.delivery.compressor import Compressor, Pace
from hushcast.server.delivery.frames import FrameCache
from hushcast.server.delivery.link_scheduler import LinkScheduler
from hushcast.server.library.library import Library
from hushcast.server.library.snapshot import Snapshot
from hushcast.server.planning.budget import ASSUMED_RATE, Budget, budget_for
from hushcast.server.planning.planner import Planner
from hushcast.server.planning.series import Surroundings


class RoundContext:
    """The parts of the server that rounds use, and what they have learnt of the link."""

    def __init__(
        self, library: Library, planner: Planner, quotas: Quotas, observer: Observer, *, may_stream: bool
    ) -> None:
        """Without `may_stream`, no round is compressed or cut into segments, whatever the settings."""
        self.settings = planner.settings
        self.may_stream = may_stream and self.settings.may_stream
        self.library = library
        self.planner = planner
        self.quotas = quotas
        self.observer = observer
        self.link = LinkScheduler()
        self.link_rate = self.settings.bytes_per_second or ASSUMED_RATE
        self._frames = FrameCache(limits.KEPT_FRAME_BYTES)

    def surroundings(self, snapshot: Snapshot, pace: Pace, stop: threading.Event) -> Surroundings:
        """For a step of a series, in a thread. Reading files does not count as time for planning."""
        compressor = Compressor(snapshot.sources, self._frames, pace, stop)

        def planning_clock() -> float:
            return time.monotonic() - compressor.seconds_spent

        def start_budget(requests: Sequence[Request]) -> Budget:
            return budget_for(requests, self.settings.bytes_per_second, planning_clock, stop.is_set)

        return Surroundings(snapshot.sizes, start_budget, compressor if self.may_stream else None)
