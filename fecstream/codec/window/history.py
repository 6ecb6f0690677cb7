"""The recent frames of a stream, within fixed limits."""

import itertools

from fecstream.codec.window.code import HISTORY, HISTORY_BYTES, Window


class FrameHistory:
    """Frames by position, from `first` up to `end`. The oldest give way to the newest."""

    def __init__(self) -> None:
        self.first = self.end = 0
        self.size = 0
        """In bytes."""
        self._frames: dict[int, bytes] = {}

    def __contains__(self, position: int) -> bool:
        return position in self._frames

    def __len__(self) -> int:
        return len(self._frames)

    def missing(self, window: Window) -> list[int]:
        return list(itertools.filterfalse(self._frames.__contains__, range(*window)))

    def frames_in(self, window: Window) -> list[bytes | None]:
        return list(map(self._frames.get, range(*window)))

    def add(self, position: int, frame: bytes) -> None:
        """Keep a frame that is not here yet, unless its position is forgotten."""
        if position < self.first:
            return
        self._frames[position] = frame
        self.size += len(frame)
        self.extend_to(position + 1)
        while self.size > HISTORY_BYTES:
            self.forget_before(self.first + 1)

    def extend_to(self, end: int) -> None:
        if end > self.end:
            self.forget_before(end - HISTORY)
            self.end = end

    def forget_before(self, position: int) -> None:
        if position <= self.first:
            return
        for old in range(self.first, min(position, self.first + HISTORY)):
            self.size -= len(self._frames.pop(old, b""))
        self.first, self.end = position, max(position, self.end)
