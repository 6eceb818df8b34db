"""Decides when a client reports, joins the group again, and looks at her socket. It has no clock."""

from hushcast.client.reassembly import Reassembly
from hushcast.protocol.messages import Report, flight

_REJOIN_SECONDS = 0.5
_FEWEST_DATAGRAMS = 16  # for a report on a slow link, unless this much time has passed:
_LONGEST_GAP = 0.1
_SHORTEST_PAUSE = 0.0005


class Feedback:
    def __init__(self, reassembly: Reassembly, window: int, report_ms: int, now: float) -> None:
        self._reassembly, self._window, self._interval = reassembly, window, report_ms / 1000
        self._reported_at = self._heard_at = now
        self._reported = self._seen = 0
        self._most_unreported = flight(window, report_ms) // 3
        self.pause = 2 * _SHORTEST_PAUSE  # until the next look at the socket

    def ready(self) -> Report:
        return Report(0, 0, 0, self._window, ())

    def report(self, micros: int, now: float) -> Report | None:
        """Call after each drain that brought something, with the arrival time of its last datagram."""
        state, elapsed = self._reassembly, now - self._reported_at
        new = state.received - self._reported
        enough = new >= _FEWEST_DATAGRAMS or elapsed >= _LONGEST_GAP
        many = new >= min(self._most_unreported, _FEWEST_DATAGRAMS + self._reported // 2)
        due = state.heartbeat or many or (enough and elapsed >= self._interval)
        if not (new and due):
            return None
        self._reported, self._reported_at = state.received, now
        return Report(state.received, state.newest, micros, self._window, state.missing())

    def emptied(self, now: float) -> bool:
        """Call when the socket is empty. True if it has been so for long enough to join again."""
        new, self._seen = self._reassembly.received - self._seen, self._reassembly.received
        pause = self.pause / 2 if new > self._window / 3 else self.pause * 1.25
        self.pause = max(_SHORTEST_PAUSE, min(pause, self._interval / 2, 0.05))
        silent = not new and now - self._heard_at > _REJOIN_SECONDS
        if new or silent:
            self._heard_at = now
        return silent
