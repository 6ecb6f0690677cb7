"""What a repair symbol is: a symbol of the dense block code, with its window for the block."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fecstream.codec.arithmetic.gf256 import Coefficients, Gf256
from fecstream.codec.arrays import Symbols

MAX_WINDOW = 1024
MAX_WINDOW_BYTES = 2**22
MAX_FRAME_SIZE = 2**16
MAX_NUMBER = 2**32 - 1
MAX_POSITION = 2**62

HISTORY = 2 * MAX_WINDOW
"""The most positions that either end holds."""
HISTORY_BYTES = 2 * MAX_WINDOW_BYTES

_FIRST_ID = MAX_WINDOW  # from here up, the dense code's rows are random for any window


class Window(NamedTuple):
    """The positions from `first` up to, but without, `end`."""

    first: int
    end: int

    @property
    def length(self) -> int:
        return self.end - self.first

    def is_legal(self, symbol_size: int) -> bool:
        return (
            0 <= self.first < self.end <= MAX_POSITION
            and 1 <= symbol_size <= MAX_FRAME_SIZE
            and self.length <= longest_window(symbol_size)
        )


def longest_window(symbol_size: int) -> int:
    """The limit that bounds the work of one repair symbol, at both ends."""
    return min(MAX_WINDOW, MAX_WINDOW_BYTES // symbol_size)


def coefficients(seed: np.uint64, number: int, length: int) -> Coefficients:
    """What repair symbol `number` multiplies each frame of its window by, shape (length,)."""
    return Gf256(length, seed).rows(np.array([_FIRST_ID + number], np.int64)).ravel()


def combine(
    seed: np.uint64, number: int, count: int, frames: Sequence[bytes], size: int
) -> Symbols:
    """`count` repair symbols from `number` on, of frames cut or padded to `size`."""
    joined = b"".join([frame[:size].ljust(size, b"\0") for frame in frames])
    source = np.frombuffer(joined, np.uint8).reshape(len(frames), size)
    return Gf256(len(frames), seed).encode(source, _FIRST_ID + number, count)
