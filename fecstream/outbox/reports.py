"""What an outbox tells its caller."""

from dataclasses import dataclass

from fecstream.files.reports import SendReport


@dataclass(frozen=True, slots=True)
class OutboxReport:
    """One broadcast that was sent, or with feedback confirmed."""

    outbox: str
    number: int
    names: list[str]
    sent: SendReport


@dataclass(slots=True)
class OutboxStats:
    """Totals since the outbox was opened. Those that it hands out are snapshots."""

    broadcasts: int = 0
    """Sent, or with feedback confirmed, as are `files` and `bytes`."""
    files: int = 0
    bytes: int = 0
    broadcasts_failed: int = 0
    files_moved: int = 0
    files_failed: int = 0
    """Could not be read or moved. Each counts once, however often it is tried."""
    files_waiting: int = 0
    """Now, and not a total."""
    packets: int = 0
    """Of all broadcasts, as is `wire_bytes`."""
    wire_bytes: int = 0
    last_success: float | None = None
    """When the latest of `broadcasts` ended, in Unix seconds."""
