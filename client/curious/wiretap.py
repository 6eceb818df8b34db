"""A second socket on the group, which hears the round out: an ordinary client stops with its last row."""

import asyncio
import threading
import time

from hushcast.client.curious.recording import Recording, Stream
from hushcast.client.receiving.receiver import Receiver
from hushcast.protocol.layout import Layout

_POLL_SECONDS = 0.001
_COVERAGE_POLL_SECONDS = 0.02
_QUIET_SECONDS = 2.0  # a multicast that still runs sends heartbeats far more often


class Wiretap:
    """Records a round, in a thread of its own, since the server neither waits for it nor repairs its losses.

    With no receiver it records nothing, which leaves the opponent with its grant.
    """

    def __init__(self, receiver: Receiver | None) -> None:
        self._receiver = receiver
        self._thread: threading.Thread | None = None
        self._stop = threading.Event()
        self._lock = threading.Lock()

    def start(self, recording: Recording) -> None:
        self._recording = recording
        self._heard_at = time.monotonic()
        if self._receiver:
            self._thread = threading.Thread(target=self._record, args=[self._receiver], daemon=True)
            self._thread.start()

    async def hear_out(self, layout: Layout) -> Stream:
        """Finish once the whole stream is recorded, or the round has fallen silent."""
        while self._thread and time.monotonic() - self._heard_at < _QUIET_SECONDS:
            with self._lock:
                if self._recording.covers(layout):
                    break
            await asyncio.sleep(_COVERAGE_POLL_SECONDS)
        return self.finish(layout)

    def finish(self, layout: Layout | None) -> Stream:
        self.close()
        return self._recording.stream(layout)

    def close(self) -> None:
        self._stop.set()
        if self._thread:
            self._thread.join()
        if self._receiver:
            self._receiver.close()

    def _record(self, receiver: Receiver) -> None:
        while not self._stop.is_set():
            if not self._drain(receiver):
                time.sleep(_POLL_SECONDS)
        until = time.monotonic() + _QUIET_SECONDS
        while self._drain(receiver) and time.monotonic() < until:  # what still waits in the socket
            pass

    def _drain(self, receiver: Receiver) -> bool:
        received, more = receiver.drain(self._recording.datagram_bytes)
        with self._lock:
            if self._recording.add(received.as_lines()):
                self._heard_at = time.monotonic()
        return more
