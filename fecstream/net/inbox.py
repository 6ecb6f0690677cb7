"""A thread that does nothing but empty a socket, so that a busy reader loses no packets."""

import threading
import time
from typing import Self

from fecstream.errors import ClosedError
from fecstream.net.bell import Bell
from fecstream.net.ring import STOP, Arrival, Ring
from fecstream.net.sockets import UdpSocket


class Inbox:
    """Holds what arrives at a socket for one reader, in `capacity_bytes` (1 MiB at least).

    When it is full, new packets are dropped and counted. On Linux its thread never needs the GIL.
    """

    def __init__(self, socket: UdpSocket, capacity_bytes: int) -> None:
        self._ring = Ring(capacity_bytes)
        self._bell = Bell()
        self._thread = threading.Thread(
            target=self._drain, args=(socket,), name="fecstream-inbox", daemon=True
        )
        self._thread.start()
        socket._inboxes.callback(self.close)

    @property
    def backlog(self) -> int:
        """Bytes not yet taken, with 40 or so of bookkeeping for each datagram. 0 means drained."""
        return self._ring.backlog

    @property
    def overflows(self) -> int:
        """Packets dropped because the inbox was full."""
        return self._ring.overflows

    def take(self, limit_bytes: int) -> list[Arrival]:
        """The oldest packets, without blocking or copying. They are valid until the next `take`.

        The datagram that reaches `limit_bytes` comes whole, so there may be 64 KiB more.
        """
        return self._ring.take(limit_bytes)

    def wait(self, timeout: float | None = None) -> bool:
        """Block until there is a backlog, the time is up or the inbox closes. True if the first."""
        deadline = None if timeout is None else time.monotonic() + timeout
        while not self.backlog and self._ring.ask_to_be_woken():
            if not self._bell.wait(None if deadline is None else deadline - time.monotonic()):
                break
        return self.backlog > 0

    async def ready(self) -> None:
        """Return once there is a backlog; raise `ClosedError` if there never will be.

        It works on any loop, and cancelling it loses nothing.
        """
        while not self.backlog and self._ring.ask_to_be_woken():
            if self._bell.closed:
                raise ClosedError("the inbox is closed")
            await self._bell.rung()

    def close(self) -> None:
        """End the thread and wake the reader. The socket stays open."""
        self._ring.set(STOP, True)
        self._bell.close()
        self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _drain(self, socket: UdpSocket) -> None:
        try:
            socket._backend.drain(self._ring, self._bell.far_end)
        finally:
            self._bell.closed = True  # even if it failed, so that no reader waits for ever
            self._bell.far_end.close()
