"""An inbox whose reader takes lone packets from the socket itself.

The way through the draining thread costs a packet a second wake-up, which on a quiet link is much
of its latency. So while the reader waits, its loop watches the socket too, and the thread gives it
a short head start. If the loop is busy, the thread goes ahead, as it would have anyway. Each
keeps off the socket while the other is at it, so that packets stay in order. But the thread does
not wait long, since a swap is better than an overflow.
"""

import asyncio
from collections.abc import Callable

from fecstream.errors import ClosedError
from fecstream.net.inbox import Inbox
from fecstream.net.ring import HEAD_START, READER_AT_SOCKET, Arrival
from fecstream.net.sockets import UdpSocket
from fecstream.packets import Packets
from fecstream.values import Address

_ROOMY_BUFFER = 2**20  # a smaller one can overflow during the head start, so there is none

Offer = Callable[[list[bytes], Address], int]
"""Is shown packets, and returns how many of them, from the first on, it has dealt with."""


class WatchedInbox(Inbox):
    """For a task on the running loop. Close it on that loop."""

    def __init__(self, socket: UdpSocket, capacity_bytes: int) -> None:
        self._socket, self._backend = socket, socket._backend
        self._loop = asyncio.get_running_loop()
        self._declined: Arrival | None = None
        self._offer: Offer | None = None  # only while the reader waits
        self._failure: Exception | None = None
        self._is_watching = False
        super().__init__(socket, capacity_bytes)

    @property
    def backlog(self) -> int:
        return self._ring.backlog + (self._declined is not None)

    def take(self, limit_bytes: int) -> list[Arrival]:
        declined, self._declined = self._declined, None
        arrivals = self._ring.take(limit_bytes)
        return [declined, *arrivals] if declined else arrivals

    async def watch(self, offer: Offer | None) -> None:
        """Wait for a backlog or a `nudge`; it may end sooner. Meanwhile `offer` gets new packets.

        What it declines becomes backlog, and what it raises is raised here.
        """
        if self._declined or not self._ring.ask_to_be_woken():
            return
        if self._bell.closed:
            raise ClosedError("the inbox is closed")
        self._set_watching(offer is not None)
        self._offer = offer
        try:
            await self._bell.rung()
        finally:
            self._offer = None
        if self._failure:
            raise self._failure

    def nudge(self) -> None:
        """End the reader's wait."""
        self._bell.ring()

    def close(self) -> None:
        self._set_watching(False)
        super().close()

    def _set_watching(self, is_wanted: bool) -> None:
        if is_wanted == self._is_watching:
            return
        try:
            if is_wanted:
                self._loop.add_reader(self._socket.fileno(), self._on_readable)
            else:
                self._loop.remove_reader(self._socket.fileno())
        except NotImplementedError:  # Windows' proactor
            return
        self._is_watching = is_wanted
        self._ring.set(HEAD_START, is_wanted and self._socket.receive_buffer >= _ROOMY_BUFFER)

    def _on_readable(self) -> None:
        if self._offer is None or self._declined or not self._ring.go_to_socket():
            self._set_watching(False)
            return
        received = self._backend.receive_one()
        self._ring.set(READER_AT_SOCKET, False)
        if received is None:
            return
        packets, origin = received
        try:
            taken = self._offer(packets, origin)
        except Exception as error:  # here, only the loop's log would hear of it
            self._failure, self._offer = error, None
            self.nudge()
            return
        if taken < len(packets):
            self._declined = Arrival(origin, Packets.of(packets[taken:]))
            self.nudge()
