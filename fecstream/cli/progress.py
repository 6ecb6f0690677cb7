"""Progress: a bar on a terminal, plain lines elsewhere, events with `--json`."""

import contextlib
import dataclasses
import math
import sys
import time
from typing import TYPE_CHECKING, Self

from fecstream.cli.output import emit, format_bytes, format_seconds, say

if TYPE_CHECKING:
    import rich.progress

    from fecstream.files.reports import Progress

_LINE_INTERVAL = 2.0
_EVENT_INTERVAL = 0.5


class Display(contextlib.AbstractContextManager["Display"]):
    """A progress callback."""

    def __init__(self, verb: str, as_json: bool = False) -> None:
        self._verb, self._as_json = verb, as_json
        self.latest: Progress | None = None
        """Since it was last cleared."""
        self._bar: rich.progress.Progress | None = None
        self._last_line = self._last_event = -math.inf

    def __call__(self, progress: "Progress") -> None:
        self.latest, now = progress, time.monotonic()
        if self._as_json and now - self._last_event >= _EVENT_INTERVAL:
            self._last_event = now
            emit("progress", **dataclasses.asdict(progress))
        if sys.stderr.isatty() and not (self._as_json and sys.stdout.isatty()):
            self._draw(progress)
        elif now - self._last_line >= _LINE_INTERVAL and progress.seconds >= 1:
            self._last_line = now
            say(f"{self._verb}: {_describe(progress)}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.clear()

    def clear(self) -> None:
        self.latest = None
        if self._bar:
            self._bar.stop()
            self._bar = None

    def _draw(self, progress: "Progress") -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn

        if self._bar is None:
            self._bar = Progress(
                TextColumn(self._verb),
                BarColumn(bar_width=20),
                TextColumn("{task.description}", markup=False),
                console=Console(file=sys.stderr),
                auto_refresh=False,
                transient=True,
                redirect_stdout=False,
            )
            self._bar.add_task("", total=None)
            self._bar.start()
        self._bar.update(
            self._bar.task_ids[0],
            completed=progress.done,
            total=progress.total,
            description=_describe(progress),
            refresh=True,
        )


def _describe(progress: "Progress") -> str:
    done, total = progress.done, progress.total
    speed = done / max(progress.seconds, 1e-3)
    parts = [format_bytes(done) + (f" of {format_bytes(total)}" if total is not None else "")]
    parts.append(f"{format_bytes(speed)}/s")
    if progress.link_loss is not None:
        parts.append(f"loss {progress.link_loss:.0%}")
    if total and 0 < done < total:
        parts.append(f"{format_seconds(max(1, (total - done) / speed))} left")
    return ", ".join(parts)
