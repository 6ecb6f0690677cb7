"""What the two ends of a broadcast with feedback tell each other, inside probes and reports.

Such a broadcast's blocks are all of one length, but for the last. They are numbered from 1, and the
manifest is block 0. docs/feedback-format.md is the specification.
"""

import enum
import struct
from typing import NamedTuple, Self

from fecstream.feedback.format import MAX_BODY, FormatError
from fecstream.wire.counters import Drop
from fecstream.wire.header import MAX_BLOCK_SYMBOLS

MANIFEST_BLOCK = 0
WHOLE = 0xFFFF
"""The need of a block of which nothing has arrived."""
IDLE = 2**48 - 1
MAX_NEEDS = 48

_TAG = 0x46  # "F", where a stream's probe has something else
_SENDER = struct.Struct("<BHQ")
_RECEIVER = struct.Struct("<BB8sQ")
_NEED = struct.Struct("<QH")  # first block | count << 48, symbols


class SenderStatus(NamedTuple):
    block_length: int
    cursor: int
    """The block that it is sending, or `IDLE`. Whoever lacks an earlier one should say so."""

    def encode(self) -> bytes:
        return _SENDER.pack(_TAG, *self)

    @classmethod
    def decode(cls, body: bytes) -> Self:
        if len(body) < _SENDER.size or body[0] != _TAG:
            raise FormatError(Drop.OTHER_TRAFFIC)
        status = cls(*_SENDER.unpack_from(body)[1:])
        if not 0 < status.block_length <= MAX_BLOCK_SYMBOLS:
            raise FormatError(Drop.MALFORMED)
        return status


class Phase(enum.IntEnum):
    RECEIVING = 0
    COMPLETE = 1
    """Every file is verified and durable."""
    FAILED = 2


class Need(NamedTuple):
    """Each of `blocks` needs so many more symbols."""

    blocks: range
    symbols: int


class ReceiverStatus(NamedTuple):
    phase: Phase
    station: bytes
    """Eight bytes that stay the same when a receiver is started again on the same folder."""
    held_bytes: int = 0
    needs: tuple[Need, ...] = ()
    """The earliest, in order."""
    problem: str = ""

    def encode(self) -> bytes:
        head = _RECEIVER.pack(_TAG, self.phase, self.station, self.held_bytes)
        if self.phase is Phase.FAILED:
            return (head + self.problem.encode(errors="backslashreplace"))[: MAX_BODY // 2]
        return head + b"".join(
            _NEED.pack(blocks.start | min(len(blocks), 0xFFFF) << 48, symbols)
            for blocks, symbols in self.needs
        )

    @classmethod
    def decode(cls, body: bytes) -> Self:
        if len(body) < _RECEIVER.size or body[0] != _TAG or body[1] > max(Phase):
            raise FormatError(Drop.MALFORMED)
        _, phase, station, held_bytes = _RECEIVER.unpack_from(body)
        rest = body[_RECEIVER.size :]
        if phase == Phase.FAILED:
            return cls(Phase.FAILED, station, held_bytes, (), rest.decode(errors="replace"))
        if len(rest) % _NEED.size or len(rest) > MAX_NEEDS * _NEED.size:
            raise FormatError(Drop.MALFORMED)
        needs = tuple(
            Need(range(place & IDLE, (place & IDLE) + (place >> 48)), symbols)
            for place, symbols in _NEED.iter_unpack(rest)
        )
        return cls(Phase(phase), station, held_bytes, needs)
