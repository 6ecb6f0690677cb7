"""What the parts of a receiver share: their limits, and a way to ask for work."""

import functools
import itertools
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from fecstream.core import Job, Lane, Result
from fecstream.wire.counters import PacketStats


@dataclass(slots=True)
class Shared:
    """What all of a receiver's broadcasts use together."""

    queue: deque[Job[Any]]
    spool_limit: int
    may_report: bool
    opened: float
    stats: PacketStats = field(default_factory=PacketStats)
    memory: int = 0
    """The bytes of all the symbols in memory."""
    spooled_bytes: int = 0
    spooled_blocks: int = 0
    running: dict[Lane, int] = field(default_factory=lambda: dict.fromkeys(Lane, 0))
    """The jobs of each lane that are not done yet."""
    serial_numbers: Iterator[int] = field(default_factory=itertools.count)
    has_news: bool = False
    """Has a job ended, or a block become ready, since the last tick?"""
    may_name_files: bool = True


class Jobs:
    """The jobs of one broadcast. After its first disk error it is only waited for."""

    def __init__(self, shared: Shared) -> None:
        self.running = 0
        self.error: OSError | None = None
        self._shared = shared

    def submit(
        self, lane: Lane, run: Callable[[], Result], done: Callable[[Result], None] | None = None
    ) -> None:
        self.running += 1
        self._shared.running[lane] += 1
        succeeded = functools.partial(self._finish, lane, done)
        failed = functools.partial(self._finish, lane, self._fail)
        self._shared.queue.append(Job(lane, run, succeeded, failed))

    def _finish(
        self, lane: Lane, done: Callable[[Any], None] | None, result: Any, _: float
    ) -> None:
        self.running -= 1
        self._shared.running[lane] -= 1
        self._shared.has_news = True
        if done:
            done(result)

    def _fail(self, error: OSError) -> None:
        self.error = self.error or error.with_traceback(None)
