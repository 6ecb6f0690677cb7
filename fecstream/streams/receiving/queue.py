"""Events that wait for the application."""

import bisect
import itertools
from collections import deque

from fecstream.streams.events import End, Event, Gap, Messages, Output, ReceiverStats
from fecstream.wire.counters import Drop, drop
from fecstream.wire.objects import measure

# What Python spends on an event and on a message, beside their bytes.
_EVENT_COST, _MESSAGE_COST = 512, 48
_ROOM_FOR_NOTICES = 4 * 2**20


class EventQueue:
    """A queue with a limit in bytes. When it is full, new messages turn into gaps."""

    def __init__(self, limit: int, stats: ReceiverStats) -> None:
        self._limit, self._stats = limit, stats
        self._queue: deque[tuple[Output, int]] = deque()  # each with its cost
        self._size = 0
        self._reading = Messages(0, 0)
        self.unread: list[bytes] = []
        """The next few messages, the first one last. A reader may pop them."""
        self._reading_cost = 0

    @property
    def room(self) -> int:
        return max(0, self._limit - self._size)

    def put(self, events: list[Output], overdraft: int = 0) -> None:
        """Messages may take `overdraft` beyond the limit."""
        limit = self._limit + overdraft
        for event in events:
            if not isinstance(event, Messages):
                self._put_notice(event, limit)
            elif self._size + (cost := _cost(event)) <= limit:
                self._append(event, cost)
            else:
                self._put_what_fits(event, limit)

    def take_message(self) -> bytes | None:
        """The next message, passing over gaps and ends."""
        while not self.unread:
            if self._next() is None:
                return None
        return self.unread.pop()

    def take_messages(self, limit: int) -> list[bytes]:
        """Up to `limit` of the next messages."""
        taken: list[bytes] = []
        while len(taken) < limit and (self.unread or self._next() is not None):
            rest = max(0, len(self.unread) - (limit - len(taken)))
            taken += reversed(self.unread[rest:])
            del self.unread[rest:]
        return taken

    def take_event(self) -> Event | None:
        if not self.unread and not isinstance(event := self._next(), Messages):
            return event
        self.unread.pop()
        return self._reading.datagram(len(self._reading.data) - len(self.unread) - 1)

    def _next(self) -> Output | None:
        self._size -= self._reading_cost
        event, self._reading_cost = self._queue.popleft() if self._queue else (None, 0)
        if isinstance(event, Messages):
            self._reading, self.unread = event, event.data[::-1]
        return event

    def _append(self, event: Output, cost: int) -> None:
        self._queue.append((event, cost))
        self._size += cost

    def _put_what_fits(self, run: Messages, limit: int) -> None:
        """The message that crosses the limit is kept, so even the largest gets through."""
        sizes = itertools.accumulate(
            (len(data) + _MESSAGE_COST for data in run.data), initial=self._size
        )
        kept = min(len(run.data), bisect.bisect_left(list(sizes), limit))
        gap = Gap(run.sender, run.first + kept, len(run.data) - kept)
        del run.data[kept:]
        drop(self._stats, Drop.SLOW_CONSUMER, gap.count)
        self._stats.messages_received -= gap.count
        self._stats.messages_recovered -= sum(sequence >= gap.first for sequence in run.recovered)
        self._stats.messages_lost += gap.count
        if kept:
            self._append(run, _cost(run))
        if gap.count:
            self._put_notice(gap, limit)

    def _put_notice(self, event: Gap | End, limit: int) -> None:
        """Gaps and ends have a little room of their own. Past that, only the counters tell."""
        last = self._queue[-1][0] if self._queue else None
        if (
            isinstance(last, Gap)
            and isinstance(event, Gap)
            and (last.sender, last.first + last.count) == (event.sender, event.first)
        ):
            self._queue[-1] = Gap(last.sender, last.first, last.count + event.count), _EVENT_COST
        elif self._size < limit + _ROOM_FOR_NOTICES:
            self._append(event, _EVENT_COST)


def _cost(run: Messages) -> int:
    return _EVENT_COST + _MESSAGE_COST * len(run.data) + measure(run.data)[0]
