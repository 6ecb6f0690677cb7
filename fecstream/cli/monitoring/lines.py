"""Figures as one line for people."""

import time

from fecstream.cli.monitoring.figures import DIRECTIONS, Figures
from fecstream.cli.output import format_bytes, format_seconds
from fecstream.values import format_rate

_ALWAYS_SHOWN = {"packets_sent", "packets_received", "entered", "left", "received", "delivered"}
_NEVER_SHOWN = {"source_packets", "repair_packets", "source_packets_due", "source_packets_lost"}


def describe(figures: Figures) -> str:
    """The main totals, and whatever else is not zero."""
    return ", ".join(
        f"{name.replace('_', ' ')} {_spell(name, value)}"
        for name, value in figures.items()
        if name in _ALWAYS_SHOWN or (name not in _NEVER_SHOWN and _has_news(name, value))
    )


def _has_news(name: str, value: Figures | float | None) -> bool:
    if isinstance(value, dict):
        return name in DIRECTIONS or any(value.values())
    return bool(value)


def _spell(name: str, value: Figures | float) -> str:
    if isinstance(value, dict):
        return f"({describe(value)})"
    match name:
        case "bytes_sent" | "bytes_received" | "file_bytes" | "done":
            return format_bytes(value)
        case "send_rate" | "receive_rate":
            return format_rate(8 * value)
        case "link_loss" | "reported_loss" | "repair_share":
            return f"{value:.1%}"
        case "round_trip":
            return format_seconds(value)
        case "last_success":
            return f"{format_seconds(max(0.0, time.time() - value))} ago"
    return f"{value:,}"
