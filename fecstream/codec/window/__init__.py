"""A sliding-window code over GF(256), for live streams.

Source frames go out as they are, at consecutive positions. A repair symbol is a random sum of a
window of recent frames. Windows overlap, so any repair that follows a loss helps to mend it, and
nothing waits for a block to end. This is wire format: see docs/codec-format.md.
"""

from fecstream.codec.window.code import MAX_NUMBER, MAX_WINDOW, Window, longest_window
from fecstream.codec.window.decoder import WindowDecoder
from fecstream.codec.window.encoder import WindowEncoder

__all__ = [
    "MAX_NUMBER",
    "MAX_WINDOW",
    "Window",
    "WindowDecoder",
    "WindowEncoder",
    "longest_window",
    "warm_up",
]


def warm_up() -> None:
    """Load or compile the kernels."""
    WindowDecoder(seed=0).add_repair(Window(0, 1), 0, b"\0")
