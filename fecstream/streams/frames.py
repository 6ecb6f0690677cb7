"""Messages as source symbols.

A frame is a message, or one fragment of it, behind its sequence number and its length. Frames are
what the code protects, so a recovered symbol says by itself where it belongs and where it ends.
"""

import struct
from collections.abc import Iterable
from dataclasses import dataclass, field

MAX_MESSAGE_SIZE = 2**20

FRAME = struct.Struct("<QH")  # sequence << 16 | MORE | fragment index; payload length
SEQUENCE_SHIFT = 16
MORE = 0x8000
_FRAGMENT_MASK = 0xFFFF

MARK = struct.Struct("<Q?")  # sequence of the first message not wholly before the mark; ended
MAX_AGE_MS = 0xFFFF

Frames = dict[int, bytes]
"""By position."""


def per_step(frame_size: int) -> int:
    """How many frames can be copied or parsed in well under a millisecond."""
    return min(512, 1 + 2**19 // frame_size)


def whole(message: bytes, sequence: int) -> bytes:
    """The one frame of a message of under 64 KiB."""
    return FRAME.pack(sequence << SEQUENCE_SHIFT, len(message)) + message


def split(messages: Iterable[bytes], first_sequence: int, frame_size: int) -> list[bytes]:
    """The frames of `messages`, none longer than `frame_size`."""
    room, pack = frame_size - FRAME.size, FRAME.pack
    frames = []
    for sequence, message in enumerate(messages, first_sequence):
        label = sequence << SEQUENCE_SHIFT
        if len(message) <= room:
            frames.append(pack(label, len(message)) + message)
            continue
        # Even fragments keep the block's repair symbols as short as they can be.
        count = -(-len(message) // room)
        step = -(-len(message) // count)
        for index, start in enumerate(range(0, len(message), step)):
            part = message[start : start + step]
            more = MORE if start + step < len(message) else 0
            frames.append(pack(label | more | index, len(part)) + part)
    return frames


def parse(frame: bytes) -> tuple[int, int, bytes | None]:
    """Its sequence number, its fragment field, and its payload unless that is cut short."""
    label, length = FRAME.unpack_from(frame)
    data = frame[FRAME.size : FRAME.size + length]
    return label >> SEQUENCE_SHIFT, label & _FRAGMENT_MASK, data if len(data) == length else None


@dataclass(slots=True)
class Fragments:
    """The parts of one split message that are here so far."""

    parts: dict[int, bytes] = field(default_factory=dict)
    count: int = 0
    """How many there are in all, once the last is here."""
    size: int = 0
    recovered: bool = False

    def add(self, fragment: int, part: bytes, recovered: bool) -> bytes | None:
        """Returns the message when `part` completes it."""
        self.size += len(part)
        if self.size > MAX_MESSAGE_SIZE:
            return None
        index = fragment & ~MORE
        self.parts[index] = part
        self.recovered |= recovered
        if not fragment & MORE:
            self.count = index + 1
        if len(self.parts) == self.count and max(self.parts) < self.count:
            return b"".join([self.parts[index] for index in range(self.count)])
        return None
