"""Lines for people on standard error, and events for scripts on standard output."""

import json
import logging
import sys
from collections.abc import Sequence

import click

FAILED, WRONG_USAGE, INTERRUPTED = 1, 2, 130


def printable(text: str) -> str:
    """Escape whatever could drive a terminal. Names and errors may come from the network."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def say(line: str) -> None:
    """Write one plain line to standard error."""
    sys.stderr.write(printable(line) + "\n")
    sys.stderr.flush()


def emit(event: str, **fields: object) -> None:
    """Write one `--json` event to standard output."""
    # In one write, so that the lines of two threads cannot mix.
    sys.stdout.write(json.dumps({"event": event, **fields}, default=str) + "\n")
    sys.stdout.flush()


class LogLines(logging.Handler):
    """Shows the library's log."""

    def emit(self, record: logging.LogRecord) -> None:
        say(("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())


def format_bytes(count: float) -> str:
    for unit, size in ("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3):
        if count >= 0.9995 * size:
            return f"{count / size:.3g} {unit}"
    return f"{count:.0f} B"


def format_seconds(seconds: float) -> str:
    if seconds < 0.9995:
        return f"{1000 * seconds:.3g} ms"
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """Write rows, each a label and its values, to standard output."""
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    for row in rows:
        label, *values = map(str.ljust, row, widths)
        click.echo(click.style(label, bold=True) + printable("".join(values).rstrip()))
