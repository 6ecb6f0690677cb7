"""One direction of an impaired link. No I/O and no clock."""

import dataclasses
import heapq
import itertools
import math
from operator import itemgetter
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from fecstream.emulation.config import LinkConfig
from fecstream.emulation.loss import Blackouts, BurstLoss, MemorylessLoss
from fecstream.packets import Packets

Destination = TypeVar("Destination")

_BOOKKEEPING_BYTES = 200  # what Python spends on a held packet, beyond its bytes
_DRAWS = 5  # for each packet, as unpacked in `_impair`


@dataclasses.dataclass(slots=True)
class LinkStats:
    """Packets. Once none is in flight:

    delivered = received + duplicated - lost - throttled - overflowed - blacked_out
    """

    received: int = 0
    delivered: int = 0
    lost: int = 0
    """Dropped by the loss model."""
    throttled: int = 0
    """Dropped because the bottleneck's queue was full."""
    overflowed: int = 0
    """Dropped because the packets in flight had reached `memory_limit`."""
    duplicated: int = 0
    corrupted: int = 0
    reordered: int = 0
    """Held back by `reorder_delay`."""
    blacked_out: int = 0
    """Dropped in a blackout."""


class Link:
    """A link in virtual time, for tests that should neither sleep nor open sockets.

        link = Link(LinkConfig(loss=0.2, jitter="5ms", seed=1))
        link.send(packets, now)
        while link.deadline is not None:
            arrived = link.receive(link.deadline)

    One seed does the same to the same packets, however they are batched.
    """

    def __init__(self, config: LinkConfig) -> None:
        self._link = SharedLink[None](config)

    @property
    def deadline(self) -> float | None:
        """When the next packet arrives, or None if none is in flight."""
        return self._link.deadline

    @property
    def stats(self) -> LinkStats:
        """A snapshot of the counts."""
        return self._link.stats

    def send(self, packets: Packets, now: float) -> None:
        """Put copies of `packets` on the link."""
        self._link.send(packets, None, now)

    def receive(self, now: float) -> Packets:
        """The packets that have arrived by `now`, in order of arrival."""
        runs = self._link.receive(now)
        return runs[0][1] if runs else Packets.of([])


class SharedLink(Generic[Destination]):
    """A link that several flows share. With one seed, each `direction` has its own luck."""

    def __init__(
        self, config: LinkConfig, direction: int = 0, blackouts: Blackouts | None = None
    ) -> None:
        self._blackouts = blackouts or Blackouts(config)
        seeds = np.random.SeedSequence(config.seed, spawn_key=[direction])
        for_loss, self._random = np.random.default_rng(seeds).spawn(2)
        self._loss = (
            BurstLoss(config, config.burst, for_loss)
            if config.burst
            else MemorylessLoss(config, for_loss)
        )
        self._config = config
        self.only_loses = config.rate == math.inf and not any(
            (config.delay, config.jitter, config.reorder, config.duplicate, config.corrupt)
        )
        self._stats = LinkStats()
        # A heap of (arrival, tie-breaker, destination, packets that arrive together, their cost).
        self._in_flight: list[tuple[float, int, Destination, list[bytes], int]] = []
        self._order = itertools.count()
        self._held_bytes = 0
        self._bottleneck_free_at = -math.inf

    @property
    def deadline(self) -> float | None:
        return self._in_flight[0][0] if self._in_flight else None

    @property
    def stats(self) -> LinkStats:
        return dataclasses.replace(self._stats)

    def pass_through(self, packets: Packets, now: float) -> Packets:
        """`send` and `receive` in one, with no copy, for a link that `only_loses`."""
        survivors = packets[self._choose_survivors(len(packets), now)]
        self._stats.delivered += len(survivors)
        return survivors

    def send(self, packets: Packets, destination: Destination, now: float) -> None:
        survives = self._choose_survivors(len(packets), now)
        survivors = packets[survives].to_list()
        if self.only_loses:
            self._hold(survivors, destination, now)
            return
        draws = self._random.random((len(packets), _DRAWS))[survives].tolist()
        for packet, its_draws in zip(survivors, draws, strict=True):
            self._impair(packet, its_draws, destination, now)

    def receive(self, now: float) -> list[tuple[Destination, Packets]]:
        """What has arrived by `now`, as runs of packets with one destination."""
        arrived = []
        while self._in_flight and self._in_flight[0][0] <= now:
            _, _, destination, packets, cost = heapq.heappop(self._in_flight)
            arrived.append((destination, packets))
            self._held_bytes -= cost
            self._stats.delivered += len(packets)
        return [
            (destination, Packets.of([packet for _, packets in run for packet in packets]))
            for destination, run in itertools.groupby(arrived, itemgetter(0))
        ]

    def _choose_survivors(self, count: int, now: float) -> NDArray[np.bool_]:
        survives = self._loss.survivors(count)
        self._stats.received += count
        if count and self._blackouts.covers(now):
            self._stats.blacked_out += count
            return np.zeros(count, np.bool_)
        self._stats.lost += count - int(np.count_nonzero(survives))
        return survives

    def _impair(
        self, packet: bytes, draws: list[float], destination: Destination, now: float
    ) -> None:
        config, stats = self._config, self._stats
        for_jitter, for_reorder, for_duplicate, for_corrupt, for_bit = draws

        start = max(now, self._bottleneck_free_at)
        if start - now > config.queue:
            stats.throttled += 1
            return
        self._bottleneck_free_at = start + 8 * len(packet) / config.rate
        arrival = self._bottleneck_free_at + config.delay + for_jitter * config.jitter

        if for_reorder < config.reorder:
            stats.reordered += 1
            arrival += config.reorder_delay
        copies = [packet]
        if for_duplicate < config.duplicate:
            stats.duplicated += 1
            copies.append(packet)
        if for_corrupt < config.corrupt and packet:
            stats.corrupted += 1
            copies[0] = _flip_bit(packet, int(for_bit * 8 * len(packet)))
        self._hold(copies, destination, arrival)

    def _hold(self, packets: list[bytes], destination: Destination, arrival: float) -> None:
        cost = sum(map(len, packets)) + _BOOKKEEPING_BYTES * len(packets)
        while self._held_bytes + cost > self._config.memory_limit:
            cost -= len(packets.pop()) + _BOOKKEEPING_BYTES
            self._stats.overflowed += 1
        if packets:
            self._held_bytes += cost
            entry = (arrival, next(self._order), destination, packets, cost)
            heapq.heappush(self._in_flight, entry)


def _flip_bit(packet: bytes, bit: int) -> bytes:
    damaged = bytearray(packet)
    damaged[bit // 8] ^= 1 << bit % 8
    return bytes(damaged)
