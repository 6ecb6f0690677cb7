"""Events that wait for the application."""

from collections import deque

from fecstream.protocol.counters import Drop, drop
from fecstream.protocol.stream.events import Datagram, End, Event, Gap, ReceiverStats

_EVENT_COST = 192  # what Python spends on an event, beside a message's bytes
_MAX_OWED_GAPS = 1024


class Mailbox:
    """A queue with a limit in bytes. When it is full, new messages turn into gaps."""

    def __init__(self, limit: int, stats: ReceiverStats) -> None:
        self.events: deque[Event] = deque()
        self._size = 0
        self._limit, self._stats = limit, stats
        self._owed: dict[int, Gap] = {}  # by sender: one growing gap, not one for each message

    def put(self, events: list[Event]) -> None:
        size = _EVENT_COST * len(events)
        size += sum([len(event.data) for event in events if type(event) is Datagram])
        if self._size + size <= self._limit and not self._owed:
            self.events += events
            self._size += size
            return
        for event in events:
            if self._size < self._limit:
                self.settle()
                self._append(event)
            else:
                self._refuse(event)

    def take(self) -> Event:
        event = self.events.popleft()
        self._size -= _EVENT_COST + (len(event.data) if type(event) is Datagram else 0)
        return event

    def settle(self) -> None:
        """Queue the gaps that refused messages have left."""
        while self._owed:
            self._append(self._owed.popitem()[1])

    def _append(self, event: Event) -> None:
        self.events.append(event)
        self._size += _EVENT_COST + (len(event.data) if isinstance(event, Datagram) else 0)

    def _refuse(self, event: Event) -> None:
        owed = self._owed.pop(event.sender, None)
        if isinstance(event, Datagram):
            drop(self._stats, Drop.SLOW_CONSUMER)
            self._stats.messages_received -= 1
            self._stats.messages_recovered -= event.recovered
            self._stats.messages_lost += 1
            event = Gap(event.sender, event.sequence, 1)
        if owed and isinstance(event, Gap) and event.first == owed.first + owed.count:
            event, owed = Gap(owed.sender, owed.first, owed.count + event.count), None
        if owed:
            self._append_notice(owed)
        if isinstance(event, End) or len(self._owed) >= _MAX_OWED_GAPS:
            self._append_notice(event)
        else:
            self._owed[event.sender] = event

    def _append_notice(self, event: Gap | End) -> None:
        """Gaps and ends have a little room of their own. Past that, only the counters tell."""
        if self._size < self._limit + 4 * 2**20:
            self._append(event)
