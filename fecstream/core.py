"""The one shape of the four protocol cores: the sender and the receiver, of streams and of files.

A core decides and does nothing else. Packets and the time go in. Packets come out on request, and
so do events, jobs and a deadline. It reads no clock and owns no thread, file or socket, so
`net.driver.Driver` can run it on an event loop, and a test can run it in virtual time.
"""

import enum
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from fecstream.packets import Packets
from fecstream.values import Address

Event = TypeVar("Event")
Result = TypeVar("Result")


class Transmit(NamedTuple):
    packets: Packets
    to: Address | None = None
    """Where they go, if not to the driver's peer."""


class Lane(enum.IntEnum):
    """Where a job runs. A lane runs its jobs in order, and never waits for another lane."""

    INLINE = enum.auto()
    """On the driver's own thread, for work of a millisecond or two."""
    CODING = enum.auto()
    SPOOLING = enum.auto()
    WRITING = enum.auto()
    SYNCING = enum.auto()
    NETWORK = enum.auto()
    """Looking up a name, or waiting for room in a socket."""


@dataclass(frozen=True, slots=True)
class Job(Generic[Result]):
    """Coding or disk work. `run` must touch nothing that the core uses in the meantime."""

    lane: Lane
    run: Callable[[], Result]
    done: Callable[[Result, float], None]
    """Gets the result and the time, back on the core's thread."""
    failed: Callable[[OSError, float], None] | None = None
    """Without it, an `OSError` stops the driver, as any other exception does."""


class Core(Generic[Event]):
    """Each core overrides the parts that it uses."""

    batch_packets = 512
    """The most packets that one `receive` should get."""

    def __init__(self) -> None:
        self.jobs: deque[Job[Any]] = deque()
        self._events: list[Event] = []

    @property
    def rate(self) -> float:
        """The bits per second at which it should be asked for packets. It may change at will."""
        return math.inf

    @property
    def deadline(self) -> float:
        """When `tick` is due; infinite if never. A `tick` must move it on, or make progress."""
        return math.inf

    @property
    def batch_delay(self) -> float:
        """How long after one batch the next may gather."""
        return 0.0

    @property
    def is_full(self) -> bool:
        """If so, packets should wait outside until some job is done."""
        return False

    def receive(self, packets: Packets, origin: Address, now: float) -> None:
        """Take in packets. Their memory is reused after the call."""

    def note_overflows(self, in_kernel: int, in_reader: int) -> None:
        """Learn how many packets this machine has dropped before `receive`, in all."""

    def limit_packet_size(self, size: int) -> None:
        """Learn the largest packet that the path carries. Larger ones go in fragments."""

    def tick(self, now: float, is_drained: bool) -> None:
        """Do what is due. Unless `is_drained`, packets are waiting, so silence proves nothing."""

    def poll_transmit(self, now: float, budget: int) -> Transmit | None:
        """The next packets: up to `budget` bytes, but at least one if any is ready."""
        return None

    def poll_events(self) -> list[Event]:
        """The next events, a bounded amount of work at a time. Poll until none comes."""
        events, self._events = self._events, []
        return events
