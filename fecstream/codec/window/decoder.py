"""The receiving end of the sliding-window code."""

from collections.abc import Iterable

import numpy as np

from fecstream.codec.errors import check_integer
from fecstream.codec.window import code
from fecstream.codec.window.code import Window
from fecstream.codec.window.equations import Equations
from fecstream.codec.window.history import FrameHistory
from fecstream.errors import ArgumentError

Recovered = dict[int, bytes]
"""Frames by position. Each may have zeros after its end."""

_ONE = np.ones(1, np.uint8)


class WindowDecoder:
    """Takes symbols in any order, and returns each missing frame once, as soon as it is determined.

    It holds the newest `HISTORY` positions, so the caller must refuse positions that it does not
    believe. A symbol costs at most a pass over its window and two over the equations.
    """

    def __init__(self, seed: int) -> None:
        self._seed = np.uint64(check_integer("seed", seed, 0, 2**64 - 1))
        self._history = FrameHistory()
        self._equations = Equations()
        self._whole_until = 0  # no frame is missing from the start of the history up to here

    @property
    def held(self) -> Window:
        """From the oldest position that is not forgotten, to the newest that is heard of."""
        return Window(self._history.first, self._history.end)

    @property
    def size(self) -> int:
        """The bytes of frames and equations that it holds."""
        return self._history.size + self._equations.size

    @property
    def frame_count(self) -> int:
        return len(self._history)

    @property
    def equation_bytes(self) -> int:
        """What a symbol's work grows with, beside its window."""
        return self._equations.size

    def __contains__(self, position: int) -> bool:
        return position in self._history

    def missing(self, window: Window) -> list[int]:
        return self._history.missing(window)

    def add_source(self, frames: Iterable[tuple[int, bytes]]) -> Recovered:
        """Take frames with their positions. Returns the other frames that they determine."""
        recovered: Recovered = {}
        history, equations = self._history, self._equations
        for position, frame in frames:
            if not 0 <= position < code.MAX_POSITION or len(frame) > code.MAX_FRAME_SIZE:
                raise ArgumentError(f"no frame of {len(frame)} bytes can be at {position}")
            if position >= history.first and position not in history:
                is_late = position < history.end
                if is_late and equations.involve(position):
                    recovered |= self._substitute(position, frame)
                else:
                    history.add(position, frame)
                equations.forget_before(history.first)
            recovered.pop(position, None)
        return recovered

    def add_repair(self, window: Window, number: int, symbol: bytes) -> Recovered:
        """Take a repair symbol. It is of no use if its window starts before `held` does."""
        if not window.is_legal(len(symbol)) or not 0 <= number <= code.MAX_NUMBER:
            raise ArgumentError(f"no repair symbol {number} of {len(symbol)} bytes has {window}")
        self._history.extend_to(window.end)
        self._equations.forget_before(self._history.first)
        if window.first < self._history.first or window.end <= self._first_missing():
            return {}
        frames = self._history.frames_in(window)
        if None not in frames:
            return {}
        missing = np.array([index for index, frame in enumerate(frames) if frame is None], np.int64)
        known = code.combine(self._seed, number, 1, [each or b"" for each in frames], len(symbol))
        factors = code.coefficients(self._seed, number, window.length)[missing]
        total = known[0] ^ np.frombuffer(symbol, np.uint8)
        return self._keep(self._equations.add(window.first + missing, factors, total, self.held))

    def forget_before(self, position: int) -> None:
        """Free older frames and equations. Repair whose window starts before is then useless."""
        self._history.forget_before(position)
        self._equations.forget_before(position)

    def _first_missing(self) -> int:
        position = max(self._whole_until, self._history.first)
        while position in self._history:
            position += 1
        self._whole_until = position
        return position

    def _substitute(self, position: int, frame: bytes) -> Recovered:
        total = np.frombuffer(frame or b"\0", np.uint8)
        solved = self._equations.add(np.array([position], np.int64), _ONE, total, self.held)
        return self._keep(solved | {position: frame})

    def _keep(self, solved: Recovered) -> Recovered:
        for position, frame in solved.items():
            self._history.add(position, frame.rstrip(b"\0"))
        self._equations.forget_before(self._history.first)
        return solved
