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
    status: Literal["written", "unchanged", "renamed"]
    """`unchanged`: it was there already. `renamed`: something else has its name, so see `path`."""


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

    @property
    def complete(self) -> bool:
        return self.problem is None

    @property
    def bytes(self) -> int:
        return sum(file.size for file in self.files)


class TransferError(FecError):
    """A transfer is incomplete. `report` says what did arrive, or at a sender, who has it."""

    def __init__(self, message: str, report: ReceiveReport | SendReport | None = None) -> None:
        super().__init__(message)
        self.report: Any = report
