"""The sending end of the sliding-window code."""

import functools
from collections.abc import Callable, Iterable

import numpy as np

from fecstream.codec.arrays import Symbols
from fecstream.codec.errors import check_integer
from fecstream.codec.window import code
from fecstream.codec.window.code import Window
from fecstream.codec.window.history import FrameHistory
from fecstream.errors import ArgumentError


class WindowEncoder:
    """Keeps the recent frames, and makes repair for any window of them."""

    def __init__(self, seed: int) -> None:
        self._seed = np.uint64(check_integer("seed", seed, 0, 2**64 - 1))
        self._history = FrameHistory()

    @property
    def held(self) -> Window:
        return Window(self._history.first, self._history.end)

    def add(self, first: int, frames: Iterable[bytes]) -> None:
        """Keep `frames`, at positions from `first` on. Skipping positions forgets all before."""
        if first < self._history.end:
            raise ArgumentError(f"position {first} is already used")
        if first > self._history.end:
            self._history.forget_before(first)
        for position, frame in enumerate(frames, first):
            self._history.add(position, frame)

    def repair(self, window: Window, number: int, count: int = 1) -> Symbols:
        """The symbols numbered from `number` on, shape (count, the longest frame in `window`)."""
        return self.prepare(window, number, count)()

    def prepare(self, window: Window, number: int, count: int) -> Callable[[], Symbols]:
        """The work of `repair`, to be done later or on another thread."""
        check_integer("number", number, 0, code.MAX_NUMBER)
        check_integer("count", count, 1, code.MAX_NUMBER + 1 - number)
        if not self._history.first <= window.first < window.end <= self._history.end:
            raise ArgumentError(f"{window} is not within the frames held, {self.held}")
        frames = [frame or b"" for frame in self._history.frames_in(window)]
        size = max(1, max(map(len, frames)))
        if not window.is_legal(size):
            raise ArgumentError(f"{window} is too long for frames of {size} bytes")
        return functools.partial(code.combine, self._seed, number, count, frames, size)
