"""Packets in the order in which they will leave."""

import math
from collections import deque
from typing import Any

from fecstream.core import Job
from fecstream.packets import Packets
from fecstream.streams.sending.spacing import BurstSpacer

_PACKETS_PER_TRANSMIT = 256


class PacketQueue:
    """Repair stands in it as a job, which starts only in its turn, so that no source waits."""

    def __init__(self, jobs: deque[Job[Any]]) -> None:
        self.spacer = BurstSpacer()
        self.is_empty = True
        self._jobs = jobs
        self._items: deque[Packets | Job[Packets]] = deque()
        self._is_encoding = False

    @property
    def deadline(self) -> float:
        return self.spacer.resumes_at if self.spacer.resumes_at > -math.inf else math.inf

    def add(self, item: Packets | Job[Packets]) -> None:
        """A job's `done` must be `put_back`."""
        self._items.append(item)
        self.is_empty = False

    def put_back(self, repair: Packets, now: float) -> None:
        self._is_encoding = False
        self._items.appendleft(repair)

    def start_encoding(self) -> bool:
        """Start the job whose turn it is. True until its packets are here."""
        if self._items and not self._is_encoding and isinstance(job := self._items[0], Job):
            self._items.popleft()
            self._jobs.append(job)
            self._is_encoding = True
        return self._is_encoding

    def take(self, now: float, budget: int) -> Packets | None:
        """The leading packets: up to `budget` bytes, but at least one if any may leave."""
        if self.is_empty or self.start_encoding():
            return None
        if self.spacer.is_active and not (budget := self.spacer.budget(budget, now)):
            return None
        packets = self._items.popleft()
        assert isinstance(packets, Packets)
        if len(packets) > _PACKETS_PER_TRANSMIT or packets.size > budget:
            totals = packets.lengths[:_PACKETS_PER_TRANSMIT].cumsum()
            count = max(1, int(totals.searchsorted(budget, "right")))
            if count < len(packets):
                self._items.appendleft(packets[count:])
            packets = packets[:count]
        if self.spacer.is_active:
            self.spacer.charge(packets.size, now)
        self.is_empty = not self._items
        return packets
