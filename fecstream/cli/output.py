"""Lines for people on standard error, and events for scripts on standard output."""

import json
import logging
import sys


def printable(text: str) -> str:
    """Escape whatever could drive a terminal. Names and errors may come from the network."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def say(line: str) -> None:
    """Write one plain line to standard error."""
    sys.stderr.write(printable(line) + "\n")
    sys.stderr.flush()


def emit(event: str, **fields: object) -> None:
    """Write one `--json` event to standard output."""
    print(json.dumps({"event": event, **fields}, default=str), flush=True)


class LogLines(logging.Handler):
    """Shows the library's log."""

    def emit(self, record: logging.LogRecord) -> None:
        say(("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())
