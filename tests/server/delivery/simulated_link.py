"""The server's schedule and the clients' reassembly and feedback, joined by a link in virtual time."""

import math
import random
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from hushcast.client.receiving.feedback import Feedback
from hushcast.client.receiving.reassembly import Reassembly
from hushcast.protocol import datagrams
from hushcast.protocol.datagrams import HEARTBEAT
from hushcast.protocol.messages import Report, Request, Want
from hushcast.server.delivery.receiver_state import ReceiverState
from hushcast.server.delivery.schedule import LINK_HEADER_BYTES, Burst, Schedule
from hushcast.server.delivery.stream import Stream
from hushcast.server.planning.budget import Budget
from hushcast.server.planning.planner import Planner
from hushcast.server.settings import Settings

DATAGRAM = 1472
WIRE = DATAGRAM + LINK_HEADER_BYTES
MBIT = 125_000
STEP = 0.001


@dataclass
class Link:
    """A drop-tail queue. `other` gives the bytes a second that other traffic offers it at a time."""

    rate: float = 100 * MBIT
    buffer_seconds: float = 0.05
    other: Callable[[float], float] = lambda now: 0
    free_at: float = 0
    other_offered: float = 0
    other_passed: float = 0

    def offer(self, size, now):
        """When it leaves the queue, or None if it is dropped."""
        if self.free_at - now > self.buffer_seconds:
            return None
        self.free_at = max(self.free_at, now) + size / self.rate
        return self.free_at

    def offer_other(self, now):
        if size := self.other(now) * STEP:
            self.other_offered += size
            self.other_passed += size * (self.offer(size, now) is not None)


@dataclass
class Host:
    loss: float = 0
    drops: Callable[[float, Burst], bool] = lambda now, burst: False
    frozen: Callable[[float], bool] = lambda now: False
    link: Link | None = None  # its own, behind the shared one
    window: int = 3600
    latency: float = 0.0002
    ticket: str = "lab"
    can_return: bool = False
    reads_parity: bool = True
    tells: Callable[[float, Report], Report] = lambda now, report: report  # a liar changes its reports
    done_at: float | None = None
    dropout: str | None = None
    socket: deque = field(default_factory=deque)


@dataclass
class Result:
    seconds: float
    size: int
    sent: list[tuple[float, Burst]]

    @property
    def wire_ratio(self):
        return sum(burst.size for _, burst in self.sent) * WIRE / self.size

    def rate(self, start=0.0, end=None):
        """Bytes a second that the server sent between two times."""
        end = end or self.seconds
        return sum(burst.size for now, burst in self.sent if start <= now < end) * WIRE / (end - start)


def one_file_to_all(size, clients):
    requests = [Request((Want(0, 0, size),), b"", 1500)] * clients
    budget = Budget(0, lambda: 0, lambda: False)
    return Planner(Settings(), random.Random(0)).plan(requests, {0: size}, DATAGRAM, budget)


def schedule_for(broadcast, hosts, rate):
    stream = Stream(DATAGRAM)
    stream.extend(broadcast, {})
    schedule = Schedule(stream, rate, 0.0)
    for client, host in enumerate(hosts):
        schedule.on_client_joined(
            client, ReceiverState(host.ticket, client, host.can_return, host.reads_parity)
        )
    schedule.on_segment_granted(range(len(hosts)), 15)
    return schedule


def simulate(size, hosts, link=None, rate=None, seed=0, limit=120):
    """Multicasts `size` zero bytes, whose repair symbols are zeros too, until nobody listens."""
    link, rng = link or Link(), random.Random(seed)
    broadcast = one_file_to_all(size, len(hosts))
    layout = broadcast.layout
    schedule = schedule_for(broadcast, hosts, rate)
    states = [Reassembly(broadcast.round, layout, range(layout.blocks)) for _ in hosts]
    feedbacks = [Feedback(state, host.window, 15, 0.0) for state, host in zip(states, hosts, strict=True)]
    wakes, reports, sent = [0.0] * len(hosts), [], []
    for client, feedback in enumerate(feedbacks):
        schedule.on_report(client, feedback.ready_report())
    zeros = np.zeros((720, layout.symbol_bytes), np.uint8)

    for step in range(math.ceil(limit / STEP)):
        now = step * STEP
        for _, client, report in [each for each in reports if each[0] <= now]:
            schedule.on_report(client, report) if report else schedule.on_client_left(client)
        reports = [each for each in reports if each[0] > now]
        for client, fallback in schedule.remove_dropouts(now).items():
            hosts[client].dropout = None if fallback.may_return else fallback.reason
        if not schedule.clients and not schedule.away:
            return Result(now, size, sent)
        link.offer_other(now)
        while isinstance(burst := schedule.next_step(now), Burst):
            batch = _datagrams_of(burst, broadcast.round, zeros).numbered(schedule.next_number)
            schedule.on_sent(burst, now)
            sent.append((now, burst))
            for datagram in batch:
                if (left := link.offer(WIRE, now)) is not None:
                    for host in hosts:
                        _pass_on(host, datagram, burst, left, rng)

        for client, (host, state, feedback) in enumerate(zip(hosts, states, feedbacks, strict=True)):
            if host.done_at or host.dropout or now < wakes[client] or host.frozen(now):
                continue
            arrived = []
            while host.socket and host.socket[0][0] <= now:
                arrived.append(host.socket.popleft())
            if arrived := arrived[: host.window]:
                lines = np.stack([datagram for _, datagram in arrived])
                blocks = state.feed(datagrams.DatagramBuffer.of_lines(lines))
                for recover in state.recoveries():
                    recover()
                for _, block in blocks + state.take_whole_blocks():
                    assert block == bytes(len(block))
                if report := feedback.due_report(int((arrived[-1][0] + 1000 * client) * 1e6), now):
                    reports.append((now + host.latency, client, host.tells(now, report)))
            feedback.on_socket_empty(now)
            wakes[client] = now + feedback.poll_seconds
            if state.done:
                host.done_at = now
                reports.append((now + host.latency, client, None))
    raise AssertionError(f"the multicast did not end within {limit} s")


def _datagrams_of(burst, round_id, zeros):
    indices = burst.picked or np.arange(burst.symbol, burst.symbol + burst.size)
    return datagrams.Datagrams.of(round_id, burst.block, indices, zeros[: burst.size])


def _pass_on(host, datagram, burst, now, rng):
    if host.done_at or host.dropout or rng.random() < host.loss or host.drops(now, burst):
        return
    arrives = host.link.offer(WIRE, now) if host.link else now
    if arrives is not None:
        host.socket.append((arrives + host.latency, datagram))


def is_repair(burst):
    return bool(burst.picked) or 720 <= burst.symbol < HEARTBEAT
