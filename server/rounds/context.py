"""What all rounds of a server share."""

from hushcast.observer import Observer
from hushcast.protocol import limits
from hushcast.server.access.quotas import Quotas
from hushcast.server.delivery.frames import FrameCache
from hushcast.server.delivery.link_scheduler import LinkScheduler
from hushcast.server.library.library import Library
from hushcast.server.planning.budget import ASSUMED_RATE
from hushcast.server.planning.planner import Planner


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
        self.frames = FrameCache(limits.KEPT_FRAME_BYTES)
