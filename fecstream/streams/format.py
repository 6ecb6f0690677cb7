"""What `latency` and `feedback` add to a stream's packets. docs/live-format.md specifies it."""

import struct
from typing import NamedTuple, Self

from fecstream.wire.header import MAX_POSITION

MAX_LATENCY = 30.0
RESENT = 0x8000
"""Added to the latency, in the seed field of a live frame that was sent before."""
MARK_LATENCY = struct.Struct("<H")
NO_PROMISE = MAX_POSITION
MAX_HOLES = 200
MAX_TIMEOUT = 0xFFFF

_VERSION = 1
_STATUS = struct.Struct("<BQQ?")
_TIMEOUT = struct.Struct("<H")
_PROGRESS = struct.Struct("<BQI")
_HOLE = struct.Struct("<HH")  # frames held; frames missing after those
_LONGEST_RUN = 0xFFFF


def latency_field(latency: float | None) -> int:
    return round(1000 * (latency or 0))


def latency_in(field: int) -> float:
    """0 if there is none."""
    return min((field & ~RESENT) / 1000, MAX_LATENCY)


class Status(NamedTuple):
    """The body of a stream's probe."""

    oldest: int
    """The sender can resend any frame from here on."""
    settled: int
    """The frames before this have had all the repair that they will get unasked."""
    is_waiting: bool
    """It cannot go on, or end, until it hears of progress."""
    timeout: int = 0
    """The seconds of silence that a reliable stream outlasts. 0 for any other."""

    def encode(self) -> bytes:
        fixed = _STATUS.pack(_VERSION, self.oldest, self.settled, self.is_waiting)
        return fixed + _TIMEOUT.pack(self.timeout) if self.timeout else fixed

    @classmethod
    def decode(cls, body: bytes) -> Self | None:
        if len(body) < _STATUS.size or body[0] != _VERSION:
            return None
        _, oldest, settled, is_waiting = _STATUS.unpack_from(body)
        has_timeout = len(body) >= _STATUS.size + _TIMEOUT.size
        (timeout,) = _TIMEOUT.unpack_from(body, _STATUS.size) if has_timeout else (0,)
        return cls(oldest, settled, is_waiting, timeout)


class ReceiverProgress(NamedTuple):
    """The body of a stream's report."""

    position: int
    """The receiver wants no frame before this."""
    room: int
    """The bytes that it can take from there on."""
    holes: list[range]
    """Positions that it lacks, in order. There may be others."""

    def encode(self) -> bytes:
        parts, at = [_PROGRESS.pack(_VERSION, self.position, self.room)], self.position
        for hole in self.holes[:MAX_HOLES]:
            if hole.start - at > _LONGEST_RUN:
                break
            missing = min(hole.stop - hole.start, _LONGEST_RUN)
            parts.append(_HOLE.pack(hole.start - at, missing))
            at = hole.start + missing
        return b"".join(parts)

    @classmethod
    def decode(cls, body: bytes) -> Self | None:
        size = len(body) - _PROGRESS.size
        if size < 0 or size % _HOLE.size or body[0] != _VERSION:
            return None
        _, position, room = _PROGRESS.unpack_from(body)
        holes, at = [], position
        for held, missing in _HOLE.iter_unpack(body[_PROGRESS.size :]):
            holes.append(range(at + held, at := at + held + missing))
        return cls(position, room, holes)


FRAME_COST = 600
"""What a frame takes of a receiver's room, beside its payload."""
MAX_ROOM = 32 * 2**20
