"""A LAN in virtual time. It stands in for the sockets, and for nothing above them."""

import asyncio
import bisect
import contextlib
from collections import deque
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import numpy as np

from hushcast.server.delivery.schedule import LINK_HEADER_BYTES
from tests.simulation.virtual_time import Host, VirtualLoop, current_host

ADDRESS = "127.0.0.1", 7477
_LATENCY_SECONDS = 0.0002
_QUEUE_SECONDS = 0.05  # that the switch holds of the multicast
_TCP_BUFFER_BYTES = 1 << 18
# A connection's first writes vary in length with the handshake's signature and the files' times. So where
# events are recorded, these are left out and take no time.
_VARYING_WRITES = {"sends": 2, "is sent": 3}


class Event(NamedTuple):
    """Something that a listener on the LAN can record."""

    at: float
    host: int | str  # the client's, also for what the server sends to it
    kind: str
    detail: object = None


class NetworkHost(Host):
    """A machine on the LAN. It loses the share `loss` of the multicast, and gets the rest `delay` s late."""

    def __init__(self, name, window=0, socket_slack=1.0):
        super().__init__(name)
        self.window = window  # the datagrams that it expects its socket to hold
        self.socket_datagrams = int(window * socket_slack)  # those that it does hold
        self.loss = self.delay = 0.0
        self.streams = []


class Network(VirtualLoop):
    """The multicast passes one drop-tail queue of `rate` bytes a second. Each TCP stream has that rate."""

    def __init__(self, rate, timer_seconds, seed):
        super().__init__(timer_seconds)
        self.rate = rate
        self.rng = np.random.default_rng(seed)
        self.server = NetworkHost("server")
        self.listening = _ListeningSocket()
        self.members = []  # the sockets that have joined the group
        self.record = None  # a list, if events are to be recorded
        self._link_free_at = 0.0

    def note(self, host, kind, detail=None):
        if self.record is not None:
            self.record.append(Event(self.time() - self.started_at, host.name, kind, detail))

    @contextlib.contextmanager
    def running(self):
        sender = SimpleNamespace(send=self._multicast, close=lambda: None, error=None)
        with (
            super().running(),
            mock.patch("hushcast.server.delivery.multicast.Sender", lambda *_: sender),
            mock.patch("hushcast.client.receiving.receiver.GroupSocket", lambda *_: _GroupSocket(self)),
        ):
            yield

    async def _multicast(self, datagrams):
        self.note(
            self.server,
            "multicast",
            (datagrams.shape, datagrams[0, :4].tobytes(), datagrams[0, 8:14].tobytes()),
        )
        seconds_each = (datagrams.shape[1] + LINK_HEADER_BYTES) / self.rate
        starts_at = max(self._link_free_at, self.time())
        room = max(0, int((self.time() + _QUEUE_SECONDS - starts_at) / seconds_each))
        if len(passed := datagrams[:room]):
            self._link_free_at = starts_at + len(passed) * seconds_each
            for member in self.members:
                member.offer(passed, self._link_free_at + _LATENCY_SECONDS)
        return datagrams.size

    # What asyncio asks of a loop

    async def create_connection(self, protocol_factory, host=None, port=None, *, sock=None, **_):
        if sock is None:
            sock, accepted = _Stream(self, current_host.get()), _Stream(self, self.server)
            sock.peer, accepted.peer = accepted, sock
            sock.seen_as, accepted.seen_as = (current_host.get(), "sends"), (current_host.get(), "is sent")
            self.schedule(
                self.time() + _LATENCY_SECONDS, self.listening.offer, accepted, context=accepted.context
            )
        sock.attach(protocol := protocol_factory())
        return sock, protocol

    async def create_unix_server(self, *_, **__):
        raise OSError("the simulation has no status socket")

    def add_reader(self, sock, callback):
        sock.on_readable = callback
        if sock.waiting:
            self.call_soon(callback)

    def remove_reader(self, sock):
        sock.on_readable = lambda: None


class _ListeningSocket(contextlib.AbstractContextManager):
    def __init__(self):
        self.waiting = deque()
        self.on_readable = lambda: None

    def offer(self, stream):
        self.waiting.append(stream)
        self.on_readable()

    def accept(self):
        if not self.waiting:
            raise BlockingIOError
        return self.waiting.popleft(), ADDRESS

    def getsockname(self):
        return ADDRESS

    def close(self):
        pass

    def __exit__(self, *_):
        pass


class _Stream(asyncio.Transport):
    """One end of a TCP connection. An empty segment marks the end of what the peer sends."""

    def __init__(self, network, host):
        super().__init__({"sockname": ADDRESS, "socket": SimpleNamespace(setsockopt=lambda *_: None)})
        self._network, self.context = network, host.context.copy()
        self.peer = self._protocol = None
        self._arrived = deque()
        self._is_reading = self._is_closed = self._is_writing_paused = self._has_sent_eof = False
        self._unread_bytes = 0  # of ours, on the way or at the peer
        self._free_at = 0.0
        self._writes = 0
        host.streams.append(self)

    def attach(self, protocol):
        self._protocol = protocol
        protocol.connection_made(self)
        self.resume_reading()

    def write(self, data):
        network = self._network
        self._free_at = max(self._free_at, network.time())
        self._writes += 1
        if network.record is None or self._writes > _VARYING_WRITES[self.seen_as[1]]:
            network.note(*self.seen_as, len(data))
            self._free_at += len(data) / network.rate
        network.schedule(
            self._free_at + _LATENCY_SECONDS, self.peer._on_arrival, data, context=self.peer.context
        )
        self._unread_bytes += len(data)
        if self._unread_bytes > _TCP_BUFFER_BYTES and not self._is_writing_paused:
            self._is_writing_paused = True
            self._protocol.pause_writing()

    def write_eof(self):
        if not self._has_sent_eof:
            self._has_sent_eof = True
            self.write(b"")

    def pause_reading(self):
        self._is_reading = False

    def resume_reading(self):
        self._is_reading = True
        self._network.call_soon(self._deliver, context=self.context)

    def is_closing(self):
        return self._is_closed

    def close(self):
        if not self._is_closed:
            self._is_closed = True
            self.write_eof()
            if self._protocol:
                self._network.call_soon(self._protocol.connection_lost, None, context=self.context)

    abort = close

    def _on_arrival(self, data):
        self._arrived.append(data)
        self._deliver()

    def _deliver(self):
        while self._arrived and self._is_reading and not self._is_closed:
            if data := self._arrived.popleft():
                self._network.call_soon(self.peer._on_read, len(data), context=self.peer.context)
                self._protocol.data_received(data)
            else:
                self._protocol.eof_received()

    def _on_read(self, size):
        self._unread_bytes -= size
        if self._is_writing_paused and self._unread_bytes <= _TCP_BUFFER_BYTES // 2:
            self._is_writing_paused = False
            self._protocol.resume_writing()


class _GroupSocket:
    """What a `Receiver` uses of a `GroupSocket`, and of the socket in that."""

    def __init__(self, network):
        self._network, self._host = network, current_host.get()
        self.socket, self.capacity = self, self._host.window
        self._on_the_way = deque()  # pairs of a time of arrival and datagrams, in order
        self._buffer, self._buffered = deque(), 0
        self._last_arrived_at = network.time()

    def offer(self, datagrams, arrives_at):
        if self._host.loss:
            datagrams = datagrams[self._network.rng.random(len(datagrams)) >= self._host.loss]
        if len(datagrams):
            bisect.insort(
                self._on_the_way, (arrives_at + self._host.delay, datagrams), key=lambda each: each[0]
            )
        self._fill_buffer()

    def recv_into(self, view):
        self._fill_buffer()
        if not self._buffer:
            raise BlockingIOError
        self._last_arrived_at, datagrams = self._buffer.popleft()
        self._buffered -= len(datagrams)
        view[: datagrams.size] = datagrams.tobytes()
        return datagrams.size

    def age_micros(self):
        return round((self._network.time() - self._last_arrived_at) * 1e6)

    def join(self):
        self._network.note(self._host, "joins")
        self._network.members.append(self)

    def leave(self):
        if self in self._network.members:
            self._network.note(self._host, "leaves")
            self._network.members.remove(self)

    close = leave

    def keep_only(self, *_):
        raise OSError("the simulation has no socket filters")

    def _fill_buffer(self):
        while self._on_the_way and self._on_the_way[0][0] <= self._network.time():
            arrived_at, datagrams = self._on_the_way.popleft()
            if len(kept := datagrams[: self._host.socket_datagrams - self._buffered]):
                self._buffer.append((arrived_at, kept))
                self._buffered += len(kept)
