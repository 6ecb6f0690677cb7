"""What a transfer tells its caller."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from fecstream.errors import FecError
from fecstream.values import Address
from fecstream.wire.counters import PacketStats


@dataclass(frozen=True, slots=True)
class Progress:
    """Bytes of the files so far. A carousel's sender counts them once for each pass."""

    done: int
    total: int | None
    """None for a pipe, for an endless carousel, and until the manifest has arrived."""
    seconds: float
    link_loss: float | None = None
    """Known at a receiver, and at a sender with feedback."""
    packets: int | None = None
    """Sent so far. This and the rest are known only at a sender."""
    wire_bytes: int | None = None
    repair_share: float | None = None
    """Of the last block, or with feedback what the present loss calls for."""
    round_trip: float | None = None


OnProgress = Callable[[Progress], object]
PROGRESS_INTERVAL = 0.1


@dataclass(frozen=True, slots=True)
class ReceiverReport:
    """What a sender with feedback knows of one receiver."""

    address: Address
    complete: bool
    """Has it verified every file, and made it durable?"""
    loss: float
    problem: str | None = None


@dataclass(frozen=True, slots=True)
class SendReport:
    """What was sent. Whether it arrived, a sender knows only with feedback."""

    files: int
    bytes: int
    skipped: list[Path]
    """Links and special files."""
    passes: int
    packets: int
    wire_bytes: int
    """UDP payload, in all."""
    seconds: float
    receivers: list[ReceiverReport] = field(default_factory=list)
    """Each that reported."""


@dataclass(frozen=True, slots=True)
class ReceivedFile:
    """A file that is whole, verified and on disk."""

    name: str
    path: Path
    size: int
    blake3: str
    status: Literal["written", "unchanged", "renamed", "superseded"]
    """`unchanged`: it was there already. `renamed`: something else has its name, so see `path`.

    `superseded`: an outbox's later version came first, so this one was dropped.
    """


@dataclass(frozen=True, slots=True)
class MissingFile:
    name: str
    reason: str


@dataclass(frozen=True, slots=True)
class ReceiveReport:
    """How a broadcast ended."""

    files: list[ReceivedFile]
    missing: list[MissingFile]
    problem: str | None
    """Why it is incomplete, and what would have worked."""
    seconds: float
    link_loss: float
    stats: PacketStats
    """Since the receiver was opened."""
    outbox: str | None = None
    number: int | None = None
    """Among the broadcasts of that outbox."""

    @property
    def complete(self) -> bool:
        return self.problem is None

    @property
    def bytes(self) -> int:
        return sum(file.size for file in self.files)


@dataclass(frozen=True, slots=True)
class OutboxNotice:
    """What a receiver finds out about an outbox, apart from the broadcasts that it gets."""

    kind: Literal["missed", "quiet", "alive"]
    outbox: str
    seconds: float = 0.0
    """Of silence."""
    first: int = 0
    last: int = 0
    """The numbers of the broadcasts that were missed."""

    def __str__(self) -> str:
        if self.kind == "quiet":
            return f"outbox {self.outbox} has gone quiet: no sign of life for {self.seconds:.0f} s"
        if self.kind == "alive":
            return f"outbox {self.outbox} is heard again, after {self.seconds:.0f} s"
        several = f"s {self.first} to" * (self.first < self.last)
        return f"missed broadcast{several} {self.last} of outbox {self.outbox} altogether"


class TransferError(FecError):
    """A transfer is incomplete. `report` says what did arrive, or at a sender, who has it."""

    def __init__(self, message: str, report: ReceiveReport | SendReport | None = None) -> None:
        super().__init__(message)
        self.report: Any = report
