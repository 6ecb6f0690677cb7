"""Loading kernels at the start, so that none stalls a transfer later.

A *step* is a module's function of no arguments, which calls some kernels with the types that real
use gives them. To have a new kernel loaded, call it from a step, or add a step to the lists below.
Slow steps come first, since a command shares the steps out among the cores.
"""

from collections.abc import Callable, Sequence

from fecstream import net
from fecstream.codec import seeds, window
from fecstream.codec import warming as codec
from fecstream.packets import Packets
from fecstream.wire import frames, objects, table
from fecstream.wire.counters import PacketStats
from fecstream.wire.header import STREAM_KINDS, Header, Kind
from fecstream.wire.ids import IdOrder
from fecstream.wire.kernels import copy_with_ids, write_checksums
from fecstream.wire.packer import Packer, matrix
from fecstream.wire.parser import PacketParser

Steps = Sequence[Callable[[], None]]


def pack_and_parse() -> None:
    packets = Packer().pack(Header(Kind.STREAM, 0, 0), 0, Packets.of([b""]))
    write_checksums(packets.data, packets.starts, packets.lengths)  # otherwise used only with a key
    PacketParser(STREAM_KINDS, None, PacketStats()).parse(packets)
    matrix([packets], len(packets.data))


def pack_frames() -> None:
    objects.measure(objects.split(frames.pack([0], [b""])))


def keep_symbols() -> None:
    nothing = Packets.of([b""])
    copy_with_ids(nothing.starts, nothing.data, nothing.starts, 0)
    IdOrder.of(nothing.starts)


_EVERY_END = net.warm_up, pack_and_parse, codec.size
FILE_SENDER = (
    codec.encode_parity,
    codec.encode_fountain,
    codec.encode_small,
    *_EVERY_END,
    seeds.warm_up,
)
STREAM_SENDER = *FILE_SENDER, pack_frames
_EVERY_RECEIVER = codec.decode_binary, codec.decode_small, *_EVERY_END
FILE_RECEIVER = *_EVERY_RECEIVER, keep_symbols
STREAM_RECEIVER = *_EVERY_RECEIVER, window.warm_up, table.warm_up, codec.decode_scattered
EVERYTHING = *STREAM_RECEIVER, *STREAM_SENDER, keep_symbols


def run_in_turn(steps: Steps) -> None:
    for step in steps:
        step()


run_steps: Callable[[Steps], None] = run_in_turn
"""A command replaces this with one that uses every core. The library starts no processes."""

_done: set[Callable[[], None]] = set()


def warm_up(steps: Steps = EVERYTHING) -> None:
    """Load or compile the kernels of those steps that this process has not taken yet."""
    if remaining := [step for step in dict.fromkeys(steps) if step not in _done]:
        run_steps(remaining)
        _done.update(remaining)
