"""A thread that does nothing but empty a socket, so that a busy reader loses no packets."""

import asyncio
import contextlib
import selectors
import socket
import threading
import time
from collections.abc import Iterator
from typing import Self

from fecstream.errors import ClosedError
from fecstream.transport.udp.portable import Selector
from fecstream.transport.udp.ring import STOP, Arrival, Ring
from fecstream.transport.udp.sockets import UdpSocket


class Inbox:
    """Holds what arrives at a socket for one reader, in `capacity_bytes` (1 MiB at least).

    When it is full, new packets are dropped and counted. On Linux its thread never needs the GIL.
    """

    def __init__(self, socket: UdpSocket, capacity_bytes: int) -> None:
        self._ring = Ring(capacity_bytes)
        # A byte from the thread wakes the reader; the end of input wakes either for closing.
        self._bell, thread_bell = _socket_pair()
        self._bell_lock = threading.Lock()
        self._waiters = 0
        self._closed = False
        self._thread = threading.Thread(
            target=self._drain, args=(socket, thread_bell), name="fecstream-inbox", daemon=True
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
        with self._holding_bell():
            while not self.backlog and not self._closed and self._ring.ask_to_be_woken():
                with Selector() as selector:
                    selector.register(self._bell, selectors.EVENT_READ)
                    rung = selector.select(deadline and deadline - time.monotonic())
                if not rung or not self._bell.recv(4096):
                    break
        return self.backlog > 0

    async def ready(self) -> None:
        """Return once there is a backlog; raise `ClosedError` if there never will be.

        It works on any loop. Cancelling it loses nothing, as the bell carries no data.
        """
        with self._holding_bell():
            while not self.backlog and self._ring.ask_to_be_woken():
                if self._closed or not await asyncio.get_running_loop().sock_recv(self._bell, 4096):
                    raise ClosedError("the inbox is closed")

    def close(self) -> None:
        """End the thread and wake the reader. The socket stays open."""
        with self._holding_bell():
            self._closed = True
            self._ring.words[STOP] = 1
            with contextlib.suppress(OSError):
                self._bell.shutdown(socket.SHUT_WR)
            self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _drain(self, source: UdpSocket, bell: socket.socket) -> None:
        with bell:
            source._driver.drain(self._ring, bell)

    @contextlib.contextmanager
    def _holding_bell(self) -> Iterator[None]:
        """The last to let go closes the bell: closed under a waiter, it would never wake it."""
        with self._bell_lock:
            self._waiters += 1
        try:
            yield
        finally:
            with self._bell_lock:
                self._waiters -= 1
                if self._closed and not self._waiters:
                    self._bell.close()


def _socket_pair() -> tuple[socket.socket, socket.socket]:
    pair = socket.socketpair()
    for end in pair:
        end.setblocking(False)
        if end.family == socket.AF_INET:  # on Windows the pair is TCP
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return pair
