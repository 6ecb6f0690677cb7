"""What a one-way broadcast sends, in order. Taking an item reads and encodes, so it is a job."""

import itertools
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from blake3 import blake3

from fecstream.files.layout import Layout
from fecstream.files.manifest import CLOSING, Entry, Manifest
from fecstream.files.sending.manifest import ManifestFountain, SymbolRun
from fecstream.files.sending.tree import Tree
from fecstream.packets import Bytes
from fecstream.wire.header import MAX_SYMBOL_ID, Header, Kind, seed_for


class Stretch(NamedTuple):
    """Announces the data that follows."""

    packets: int
    pass_number: int
    opens_pass: bool
    closing: ManifestFountain | None = None
    """A pipe's closing manifest."""


Item = Stretch | SymbolRun


def schedule_tree(tree: Tree, session: int, passes: int | None) -> Iterator[Item]:
    """Every pass over `tree`; without end if `passes` is None."""
    layout, size = tree.layout, tree.manifest.size
    for number in itertools.islice(itertools.count(), passes):
        yield Stretch(layout.packets(size), number, opens_pass=True)
        position = 0
        for k in layout.blocks(size):
            source = np.empty((k, layout.symbol_size), np.uint8)
            tree.read(position * layout.symbol_size, source.reshape(-1))
            yield from _encode_block(source, position, number, session, layout)
            position += k


def schedule_pipe(
    chunks: Iterator[bytes], name: str, layout: Layout, session: int
) -> Iterator[Item]:
    """The one pass over a pipe. It reads half a block ahead, so that no block is short."""
    block_bytes = layout.longest_block * layout.symbol_size
    wanted = block_bytes + block_bytes // 2
    hasher, buffer, position, has_ended = blake3(), bytearray(), 0, False
    while not has_ended:
        while len(buffer) < wanted and (data := next(chunks, b"")):
            hasher.update(data)
            buffer += data
        has_ended, size = len(buffer) < wanted, position * layout.symbol_size + len(buffer)
        taken = len(buffer) if has_ended else block_bytes
        yield Stretch(layout.packets(taken), 0, opens_pass=position == 0)
        for k in layout.blocks(taken):
            length = k * layout.symbol_size
            source = np.frombuffer(buffer[:length].ljust(length, b"\0"), np.uint8).reshape(k, -1)
            del buffer[:length]
            yield from _encode_block(source, position, 0, session, layout)
            position += k
    entry = Entry(name, "file", size, time.time_ns(), blake3=hasher.hexdigest())
    closing = ManifestFountain(Manifest([entry], layout.symbol_size), CLOSING, session, layout)
    yield Stretch(0, 0, opens_pass=False, closing=closing)


def _encode_block(
    source: Bytes, position: int, pass_number: int, session: int, layout: Layout
) -> Iterator[SymbolRun]:
    """Each pass sends the next k + repair ids, so it suffices alone, and repeats nothing."""
    k, repair = len(source), layout.repair(len(source))
    header = Header(Kind.FILE_DATA, session, position, seed_for(session, position), k, repair)
    first = pass_number % (MAX_SYMBOL_ID // (k + repair)) * (k + repair)
    end = first + k + repair
    if first == 0:
        yield SymbolRun(header, 0, source)
    code, step = header.code(), 2 * layout.longest_block  # the step bounds memory at high loss
    for first_id in range(max(first, k), end, step):
        count = min(step, end - first_id)
        yield SymbolRun(header, first_id, code.encode_range(source, first_id, count))
