"""The figures of `send` and `receive`, gathered from their progress and their reports."""

import dataclasses
from typing import TYPE_CHECKING

from fecstream.cli.monitoring.figures import Figures, figures_of, receiver_figures

if TYPE_CHECKING:
    from fecstream.files.reports import OutboxNotice, Progress, ReceiveReport
    from fecstream.outbox.reports import OutboxStats
    from fecstream.wire.counters import PacketStats

_SENT = {"packets": "packets_sent", "wire_bytes": "bytes_sent"}


def sending_figures(progress: "Progress | None") -> Figures:
    if progress is None:
        return {"packets_sent": 0, "bytes_sent": 0}
    return figures_of(progress, **_SENT, link_loss="reported_loss")


def outbox_figures(stats: "OutboxStats") -> Figures:
    return figures_of(stats, **_SENT, bytes="file_bytes", loss="reported_loss")


@dataclasses.dataclass
class Receipts:
    """What a file receiver's events add up to."""

    broadcasts: int = 0
    broadcasts_failed: int = 0
    broadcasts_missed: int = 0
    files: int = 0
    file_bytes: int = 0
    files_missing: int = 0
    link_loss: float | None = None
    """Of the last broadcast."""

    def add_report(self, report: "ReceiveReport") -> None:
        self.broadcasts += report.complete
        self.broadcasts_failed += not report.complete
        self.files += len(report.files)
        self.file_bytes += report.bytes
        self.files_missing += len(report.missing)
        self.link_loss = report.link_loss

    def add_notice(self, notice: "OutboxNotice") -> None:
        if notice.kind == "missed":
            self.broadcasts_missed += notice.last - notice.first + 1

    def figures(self, stats: "PacketStats", progress: "Progress | None") -> Figures:
        under_way = {"link_loss": progress.link_loss} if progress else {}
        return receiver_figures(stats) | figures_of(self) | under_way
