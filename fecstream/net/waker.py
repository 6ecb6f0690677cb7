"""The one way in which a task waits for something that happens on its loop."""

import asyncio


class Waker:
    """Like `asyncio.Event` with no flag: a waiter looks again at whatever it is waiting for."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._waiters: list[asyncio.Future[None]] = []

    @property
    def has_waiters(self) -> bool:
        return bool(self._waiters)

    def wait(self) -> "asyncio.Future[None]":
        """Done at the next `wake`. Cancelling it loses nothing."""
        waiter: asyncio.Future[None] = self._loop.create_future()
        self._waiters = [*(other for other in self._waiters if not other.done()), waiter]
        return waiter

    def wake(self) -> None:
        while self._waiters:
            if not (waiter := self._waiters.pop(0)).done():
                waiter.set_result(None)
