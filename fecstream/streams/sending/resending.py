"""The frames that receivers may yet ask for, and when to send them again.

A lone receiver is served best by the very frames that it lacks: they need no decoding, and are no
longer than they were. A frame goes again once a probe that followed it has been answered. When no
time is left for another round trip, it goes in several copies, spread out to outlast a burst.
"""

import bisect
import heapq
import math
from collections import deque
from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

from fecstream.streams.format import FRAME_COST
from fecstream.wire.objects import measure

_DEADLINE = 0.93  # of the latency
_FAILURE = 3e-5
_LEAST_LOSS, _MOST_LOSS, _MOST_COPIES = 0.1, 0.9, 8
_MOST_PER_REPORT = 2048


class _Batch(NamedTuple):
    first: int
    labels: Sequence[int]
    payloads: list[bytes]
    sent_at: float
    offset: int

    @property
    def end(self) -> int:
        return self.first + len(self.labels)


class Round(NamedTuple):
    """The circumstances of a request."""

    probe: int
    """The one that it answers."""
    seconds: float
    """Until another request could come."""
    latency: float
    loss: float


class _Attempts(NamedTuple):
    sent: int
    probes_before: float
    """Infinite while one is scheduled, or if there will be no other."""


class Frames(NamedTuple):
    """Frames of one stream, as parallel lists."""

    positions: list[int]
    labels: list[int]
    payloads: list[bytes]


class SentFrames:
    def __init__(self, position: int) -> None:
        self.end = position
        self.offset = 0
        """The room that all frames so far have taken."""
        self._batches: deque[_Batch] = deque()
        self._attempts: dict[int, _Attempts] = {}
        self._schedule: list[tuple[float, int, bool]] = []  # when, what, and if it is the last

    def __bool__(self) -> bool:
        return bool(self._batches)

    @property
    def oldest(self) -> int:
        return self._batches[0].first if self._batches else self.end

    @property
    def oldest_sent_at(self) -> float:
        return self._batches[0].sent_at if self._batches else math.inf

    @property
    def next_due(self) -> float:
        return self._schedule[0][0] if self._schedule else math.inf

    def add(self, labels: Sequence[int], payloads: list[bytes], now: float) -> None:
        self._batches.append(_Batch(self.end, labels, payloads, now, self.offset))
        self.end += len(labels)
        self.offset += measure(payloads)[0] + FRAME_COST * len(labels)

    def offset_of(self, position: int) -> int:
        """The room that the frames before `position` have taken, or a little less."""
        if position >= self.end or not self._batches:
            return self.offset
        return self._batch_of(max(position, self.oldest)).offset

    def end_at(self, time: float) -> int:
        """The first position that was sent after `time`."""
        index = bisect.bisect_right(self._batches, time, key=attrgetter("sent_at"))
        return self._batches[index].first if index < len(self._batches) else self.end

    def forget_before(self, position: int) -> None:
        while self._batches and (batch := self._batches[0]).end <= position:
            self._batches.popleft()
            for at in range(batch.first, batch.end) if self._attempts else ():
                self._attempts.pop(at, None)
        if not self._batches:
            self._schedule.clear()

    def request(self, holes: list[range], round_: Round, now: float) -> None:
        start = max(self.oldest, self.end_at(now - _DEADLINE * round_.latency))
        left = _MOST_PER_REPORT
        for hole in holes:
            wanted = range(max(hole.start, start), min(hole.stop, self.end))[:left]
            left -= len(wanted)
            for position in wanted:
                attempts = self._attempts.get(position) or _Attempts(1, 0)
                if round_.probe > attempts.probes_before:
                    self._attempts[position] = _Attempts(attempts.sent + 1, math.inf)
                    self._plan(position, attempts.sent, round_, now)

    def take_due(self, now: float, budget: int, probes_sent: int) -> Frames:
        """Frames to send again, of about `budget` bytes in all."""
        due = Frames([], [], [])
        while budget > 0 and self.next_due <= now:
            _, position, is_last = heapq.heappop(self._schedule)
            if position < self.oldest:
                continue
            if not is_last:
                self._attempts[position] = _Attempts(self._attempts[position].sent, probes_sent)
            batch = self._batch_of(position)
            due.positions.append(position)
            due.labels.append(batch.labels[position - batch.first])
            due.payloads.append(batch.payloads[position - batch.first])
            budget -= len(due.payloads[-1]) + 64
        return due

    def _plan(self, position: int, lost: int, round_: Round, now: float) -> None:
        left = self._batch_of(position).sent_at + _DEADLINE * round_.latency - now
        if left > round_.seconds:
            heapq.heappush(self._schedule, (now, position, False))
            return
        loss = min(max(round_.loss, _LEAST_LOSS), _MOST_LOSS)
        copies = min(max(math.ceil(math.log(_FAILURE, loss)) - lost, 2), _MOST_COPIES)
        for copy in range(copies):
            heapq.heappush(self._schedule, (now + left * copy / copies, position, True))

    def _batch_of(self, position: int) -> _Batch:
        index = bisect.bisect_right(self._batches, position, key=attrgetter("first"))
        return self._batches[index - 1]
