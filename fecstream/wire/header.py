"""The packet header and the limits of the format. docs/wire-format.md is the specification."""

import enum
import struct
from typing import NamedTuple

from fecstream.codec import Code
from fecstream.codec.seeds import is_weak
from fecstream.packets import Integers, Packets

VERSION = 1

# checksum, magic, version, kind, session, block | seed << 48, symbol id, k, repair or age
HEADER = struct.Struct("<IHBBQQIHH")
BLOCK_BITS = 48

MAX_POSITION = 2**BLOCK_BITS - 1
MAX_SYMBOL_ID = 2**32 - 1
MAX_BLOCK_SYMBOLS = 32_768
MAX_REPAIR = 65_535
MAX_BLOCK_BYTES = 32 * 2**20
MIN_PACKET_SIZE, MAX_PACKET_SIZE = 128, 65_507
_SEED_ATTEMPTS = 16


class Kind(enum.IntEnum):
    """What a packet's body holds."""

    STREAM = 1
    STREAM_MARK = 2
    FILE_DATA = 3
    MANIFEST = 4
    BROADCAST_END = 5
    PROBE = 6
    REPORT = 7
    LIVE_FRAME = 8
    WINDOW_REPAIR = 9
    SIGN_OF_LIFE = 10


CUT_SHORT = b"\1"
"""The body of a broadcast's end, if its sender stopped before it had sent all."""

STREAM_KINDS = frozenset({Kind.STREAM, Kind.STREAM_MARK, Kind.LIVE_FRAME, Kind.WINDOW_REPAIR})
FILE_KINDS = frozenset({Kind.FILE_DATA, Kind.MANIFEST, Kind.BROADCAST_END})


class Header(NamedTuple):
    """What the packets of a run have in common."""

    kind: Kind
    session: int
    block: int
    """The position of the block's first source symbol, counted from the session's start."""
    seed: int = 0
    k: int = 0
    """0 where there is no block, or while a stream's block is still open."""
    repair: int = 0
    age: int = 0
    """The sender's, in milliseconds. It travels in the place of `repair` while k is 0."""

    def code(self) -> Code:
        """The block's code, once k is known."""
        return Code(k=self.k, repair=self.repair, seed=self.seed)


class Run(NamedTuple):
    """Consecutive checked packets with one header. `bodies` may point into a receive buffer."""

    header: Header
    ids: Integers
    bodies: Packets
    started: int = 0
    """When the session began, by its sender's clock. Known only with a key."""


def seed_for(session: int, block: int) -> int:
    """A sender's choice: a fresh code for each block, so that no weak one is used for long."""
    return (session + block) * 0x9E3779B97F4A7C15 >> 48 & 0xFFFF


def screened_seed(session: int, block: int, k: int, repair: int) -> int:
    """The same for a block whose shape is known from the start, passing over weak draws."""
    for attempt in range(_SEED_ATTEMPTS):
        seed = (seed_for(session, block) + attempt) & 0xFFFF
        if not is_weak(k, repair, seed):
            break
    return seed
