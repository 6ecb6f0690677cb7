"""A thread that does nothing but empty a socket, so that a busy loop loses no packets."""

import asyncio
import contextlib
import socket
import threading
from collections.abc import Callable
from typing import Self

from fecstream.net.ring import Arrival, Ring
from fecstream.net.sockets import UdpSocket

_MOST_SIGNALS = 4096


class SocketReader:
    """Holds what arrives at a socket in `capacity` bytes (1 MiB at least), for the running loop.

    When it is full, new packets are dropped and counted. On Linux its thread never needs the GIL,
    so it wakes the loop by a byte on a pair of sockets.
    """

    def __init__(self, source: UdpSocket, capacity: int, on_backlog: Callable[[], None]) -> None:
        self._ring = Ring(capacity)
        self._on_backlog: Callable[[], None] | None = on_backlog
        self._loop = asyncio.get_running_loop()
        self._loop_end, self._thread_end = socket.socketpair()
        for end in self._loop_end, self._thread_end:
            end.setblocking(False)
            if end.family == socket.AF_INET:  # on Windows the pair is TCP
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._polling: asyncio.Task[None] | None = None
        try:
            self._loop.add_reader(self._loop_end.fileno(), self._on_signal)
        except NotImplementedError:  # Windows' proactor
            self._polling = self._loop.create_task(self._await_signals())
        self._ring.ask_to_be_woken()
        self._thread = threading.Thread(
            target=source.drain,
            args=(self._ring, self._thread_end),
            name="fecstream-reader",
            daemon=True,
        )
        self._thread.start()

    @property
    def backlog(self) -> int:
        """Bytes not yet taken, with 60 or so of bookkeeping for each packet. 0 means drained."""
        return self._ring.backlog

    @property
    def overflows(self) -> int:
        """Packets dropped because the reader was full."""
        return self._ring.overflows

    def take(self, limit_bytes: int) -> list[Arrival]:
        """The oldest packets, without blocking or copying. They are valid until the next `take`.

        What one system call received comes whole, so there may be 64 KiB more than `limit_bytes`.
        """
        return self._ring.take(limit_bytes)

    def peek(self) -> bytes:
        """A copy of the oldest packet if it came alone, or else nothing. It stays to be taken."""
        return self._ring.peek()

    def sleep(self) -> bool:
        """Have `on_backlog` called at the next packet. False if one is waiting already."""
        return self._ring.ask_to_be_woken()

    def close(self) -> None:
        """End the thread. Call it on the loop, before the socket is closed."""
        if self._on_backlog is None:
            return
        self._on_backlog = None  # or the ring would live on in a cycle with its owner
        self._ring.stop()
        with contextlib.suppress(OSError):
            self._loop_end.shutdown(socket.SHUT_WR)
        self._thread.join()
        self._thread_end.close()
        if self._polling:
            self._polling.cancel()
            self._polling.add_done_callback(lambda _: self._loop_end.close())
        else:
            self._loop.remove_reader(self._loop_end.fileno())
            self._loop_end.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _on_signal(self) -> None:
        if self._on_backlog:
            self._on_backlog()
            self._loop.call_soon(self._clear_signals)  # after the tasks that this has woken

    def _clear_signals(self) -> None:
        with contextlib.suppress(OSError):
            self._loop_end.recv(_MOST_SIGNALS)
        if self._on_backlog and self.backlog:  # its signal may have been among them
            self._on_backlog()

    async def _await_signals(self) -> None:
        while await self._loop.sock_recv(self._loop_end, _MOST_SIGNALS):
            self._on_signal()
