"""What an outbox tells its caller."""

from dataclasses import dataclass

from fecstream.files.reports import Progress, SendReport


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
    repair_share: float | None = None
    """The latest that is known, as are the `loss` and `round_trip` that feedback gives."""
    loss: float | None = None
    round_trip: float | None = None

    def add_progress(self, before: Progress | None, now: Progress) -> None:
        """Count a broadcast while it is under way, since one may take hours."""
        before = before or Progress(0, None, 0)
        self.packets += (now.packets or 0) - (before.packets or 0)
        self.wire_bytes += (now.wire_bytes or 0) - (before.wire_bytes or 0)
        if now.repair_share is not None:
            self.repair_share = now.repair_share
        if now.link_loss is not None:
            self.loss = now.link_loss
        self.round_trip = now.round_trip or self.round_trip
