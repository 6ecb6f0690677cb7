"""Noticing that a socket's surroundings have changed, and saying so once."""

import asyncio
import logging
import threading
from collections.abc import Awaitable, Callable
from typing import TypeVar

from fecstream.errors import NetworkError

log = logging.getLogger(__name__)

Result = TypeVar("Result")

_RETRY_INTERVAL = 1.0
_LONGEST_JOIN = 0.2  # nothing can interrupt the lookup of a name


class UnavailableError(NetworkError):
    """A name, an interface, an address or a route is not there now, but may come."""


class Outage:
    """One log line when something stops working, and one when it works again."""

    def __init__(self) -> None:
        self.is_on = False

    def begin(self, problem: str) -> None:
        if not self.is_on:
            log.warning("%s", problem)
        self.is_on = True

    def end(self, news: str) -> None:
        if self.is_on:
            log.info("%s", news)
        self.is_on = False


async def when_available(attempt: Callable[[], Awaitable[Result]], should_wait: bool) -> Result:
    """The result of `attempt`. With `should_wait`, it is repeated until what it needs is there."""
    outage = Outage()
    while True:
        try:
            result = await attempt()
        except UnavailableError as error:
            if not should_wait:
                raise
            outage.begin(f"{error}; waiting for it")
            await asyncio.sleep(_RETRY_INTERVAL)
        else:
            outage.end("the network is ready")
            return result


class Monitor:
    """Repeats checks, each on a thread of its own, so that a slow resolver delays no other."""

    def __init__(self) -> None:
        self._stopping = threading.Event()
        self._threads: list[threading.Thread] = []

    def repeat(self, check: Callable[[], None], interval: float, recovery: str) -> None:
        """An `OSError` from `check` begins an outage, and `recovery` is said at its end."""

        def run() -> None:
            outage = Outage()
            while not self._stopping.wait(interval):
                try:
                    check()
                except OSError as error:
                    outage.begin(f"{error}; trying again")
                else:
                    outage.end(recovery)

        thread = threading.Thread(target=run, name="fecstream-monitor", daemon=True)
        thread.start()
        self._threads.append(thread)

    def close(self) -> None:
        self._stopping.set()
        while self._threads:
            self._threads.pop().join(_LONGEST_JOIN)
