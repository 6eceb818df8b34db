"""Decides when a client reports, looks at its socket, widens it and joins again. It is handed the time.

Looks and reports go by the clock: each is timed from when the one before was due, and not from when it was
made. Otherwise a client that is busy with its own rows would report less often, which a listener can count.
"""

from hushcast.client.receiving.reassembly import Reassembly
from hushcast.protocol.messages import Report, largest_send_window

_REPORTS_PER_SEND_WINDOW = 3  # so that the server never has to stop for one
_FEWEST_DATAGRAMS = 16  # are worth a report, unless the last was `_LONGEST_GAP_SECONDS` ago
_LONGEST_GAP_SECONDS = 0.1
_REJOIN_SECONDS = 0.5  # of silence
_FIRST_POLL_SECONDS = 0.001
_SHORTEST_POLL_SECONDS = 0.0005
_LONGEST_POLL_SECONDS = 0.05
_ROUNDING_SECONDS = 1e-6  # so that a look that is made just on time counts as due
_CROWDED_SHARE = 1 / 3  # the socket is polled twice as often once this much of it fills between two looks
_POLL_SLOWDOWN = 1.25
_EARLY_REPORTS = 16  # by then the rate has been found, and fewer reports will do
_SETTLED_REPORT_SECONDS = 0.03
_TIMED_WINDOWS = 8
_NEARLY_FULL_SHARE = 0.75
_SHORTEST_WINDOW_SECONDS = 0.01  # a window that lasts less leaves the link idle whenever a process is late


class Feedback:
    """Times one client's reports and its reads of the socket. `window` is the datagrams it has room for."""

    def __init__(self, reassembly: Reassembly, window: int, report_ms: int, now: float) -> None:
        self._reassembly = reassembly
        self.window = window
        self.report_ms = report_ms  # as the server has last asked
        self._reports = 0
        self._times_nearly_full = 0
        self._ticked_at = self._reported_at = self._silent_since = self._timed_since = now
        self._reported = self._read_when_empty = self._timed_from = 0  # datagrams
        self.poll_seconds = _FIRST_POLL_SECONDS  # until the next look at the socket

    @property
    def _report_seconds(self) -> float:
        return max(self.report_ms / 1000, _SETTLED_REPORT_SECONDS if self._reports >= _EARLY_REPORTS else 0)

    def tick(self, now: float) -> float:
        """When the latest look at the socket was due. Give the other methods that time."""
        looks = (now + _ROUNDING_SECONDS - self._ticked_at) // self.poll_seconds
        self._ticked_at += looks * self.poll_seconds
        return self._ticked_at

    def seconds_to_next_look(self, now: float) -> float:
        return self.tick(now) + self.poll_seconds - now

    def ready_report(self) -> Report:
        """The first report, which says that the client listens."""
        return Report(0, 0, 0, self.window, ())

    def due_report(self, arrival_micros: int, now: float) -> Report | None:
        """The report to send, if it is time for one. Call it after datagrams, with the last one's arrival."""
        reassembly = self._reassembly
        elapsed = now - self._reported_at
        unreported = reassembly.received - self._reported
        if not unreported:
            return None
        # The server's send window starts small and grows with each report, so early reports come sooner.
        most_unreported = largest_send_window(self.window, self.report_ms) // _REPORTS_PER_SEND_WINDOW
        send_window_is_filling = unreported >= min(most_unreported, _FEWEST_DATAGRAMS + self._reported // 2)
        is_worth_telling = unreported >= _FEWEST_DATAGRAMS or elapsed >= _LONGEST_GAP_SECONDS
        is_routine = is_worth_telling and elapsed >= self._report_seconds
        if not (reassembly.newest_is_heartbeat or send_window_is_filling or is_routine):
            return None
        return self.report(arrival_micros, now)

    def report(self, arrival_micros: int, now: float) -> Report:
        """A report to send now, whether or not one is due."""
        reassembly = self._reassembly
        self._reported = reassembly.received
        self._reported_at = now
        self._reports += 1
        missing = reassembly.missing()
        lost = tuple(reassembly.lost(block) for block, _ in missing)
        return Report(reassembly.received, reassembly.newest, arrival_micros, self.window, missing, lost)

    def outgrows_window(self, now: float) -> bool:
        """Whether the window has just been found to hold the sender back. Call it after datagrams."""
        received = self._reassembly.received
        self._times_nearly_full += received - self._reported > self.window * _NEARLY_FULL_SHARE
        windows = (received - self._timed_from) / max(1, self.window)
        if windows < _TIMED_WINDOWS:
            return False
        is_brief = (now - self._timed_since) / windows < _SHORTEST_WINDOW_SECONDS
        is_often_full = self._times_nearly_full >= _TIMED_WINDOWS / 4
        self._timed_from = received
        self._timed_since = now
        self._times_nearly_full = 0
        return is_brief or is_often_full

    def on_socket_empty(self, now: float) -> bool:
        """Adapt `poll_seconds`. True if the group has been silent for long enough to join it again."""
        read = self._reassembly.received + self._reassembly.dropped  # another round's fill the socket too
        new = read - self._read_when_empty
        self._read_when_empty = read
        is_crowded = new > self.window * _CROWDED_SHARE
        wanted = self.poll_seconds / 2 if is_crowded else self.poll_seconds * _POLL_SLOWDOWN
        longest = min(self._report_seconds / 2, _LONGEST_POLL_SECONDS)
        if self._reassembly.newest_is_heartbeat and new:  # the server is about to send what we said we lack
            wanted = _FIRST_POLL_SECONDS
        self.poll_seconds = max(_SHORTEST_POLL_SECONDS, min(wanted, longest))

        should_rejoin = not new and now - self._silent_since > _REJOIN_SECONDS
        if new or should_rejoin:
            self._silent_since = now
        return should_rejoin
