"""How a draining thread wakes its reader, be that a thread or a task on any event loop."""

import asyncio
import contextlib
import selectors
import socket
import threading

from fecstream.net.system.portable import Selector

_MOST_RINGS = 4096


class Bell:
    """A pair of sockets. A byte sent on `far_end` is a ring; so is closing it.

    A ring is only a hint to look again, so a wait may end early and may be cancelled freely.
    """

    def __init__(self) -> None:
        self._near_end, self.far_end = socket.socketpair()
        for end in self._near_end, self.far_end:
            end.setblocking(False)
            if end.family == socket.AF_INET:  # on Windows the pair is TCP
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.closed = False
        self._users = 0  # the last one closes the near end: closed under a waiter, it wakes none
        self._users_lock = threading.Lock()
        self._loop: asyncio.AbstractEventLoop | None = None  # the one that watches the near end
        self._waiter: asyncio.Future[None] | None = None

    def wait(self, timeout: float | None) -> bool:
        """Block until it rings. False if the time ran out or the bell is closed."""
        self._acquire()
        try:
            if self.closed:
                return False
            with Selector() as selector:
                selector.register(self._near_end, selectors.EVENT_READ)
                return bool(selector.select(timeout) and self._near_end.recv(_MOST_RINGS))
        finally:
            self._release()

    async def rung(self) -> None:
        """Return when it rings."""
        loop = asyncio.get_running_loop()
        if loop is self._loop or self._watch(loop):
            self._waiter = loop.create_future()
            await self._waiter
            return
        self._acquire()
        try:
            await loop.sock_recv(self._near_end, _MOST_RINGS)
        finally:
            self._release()

    def ring(self) -> None:
        """Ring from the waiter's own loop."""
        if not self._wake():
            with contextlib.suppress(OSError):
                self.far_end.send(b"!")

    def close(self) -> None:
        """Make `far_end` readable, and wake the waiter. Whoever holds `far_end` closes that."""
        self._acquire()
        self.closed = True
        with contextlib.suppress(OSError):
            self._near_end.shutdown(socket.SHUT_WR)
        # A loop that runs in another thread does this by itself, once the far end has closed.
        if (loop := self._loop) and (not loop.is_running() or _is_current(loop)):
            if not loop.is_closed():
                self._wake()
            self._unwatch()
        self._release()

    def _watch(self, loop: asyncio.AbstractEventLoop) -> bool:
        """A watch that outlasts each wait wakes a task in half the time that `sock_recv` takes."""
        self._unwatch()
        try:
            loop.add_reader(self._near_end.fileno(), self._on_readable)
        except NotImplementedError:  # Windows' proactor
            return False
        self._acquire()
        self._loop = loop
        return True

    def _unwatch(self) -> None:
        loop, self._loop = self._loop, None
        if loop:
            loop.remove_reader(self._near_end.fileno())
            self._release()

    def _on_readable(self) -> None:
        if self._wake() and not self.closed:
            with contextlib.suppress(OSError):
                self._near_end.recv(_MOST_RINGS)
        else:
            self._unwatch()  # and leave the ring for whoever waits next

    def _wake(self) -> bool:
        if self._waiter is None or self._waiter.done():
            return False
        self._waiter.set_result(None)
        return True

    def _acquire(self) -> None:
        with self._users_lock:
            self._users += 1

    def _release(self) -> None:
        with self._users_lock:
            self._users -= 1
            if self.closed and not self._users:
                self._near_end.close()


def _is_current(loop: asyncio.AbstractEventLoop) -> bool:
    try:
        return loop is asyncio.get_running_loop()
    except RuntimeError:
        return False
