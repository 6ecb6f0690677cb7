"""Reading and encoding: from a tree or a pipe to the symbols of each pass."""

import itertools
import time
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np
from blake3 import blake3

from fecstream.files.layout import Layout, ceil_div
from fecstream.files.manifest import Entry, Manifest
from fecstream.files.reports import TransferError
from fecstream.files.sending.tree import Tree
from fecstream.packets import Bytes
from fecstream.wire.header import (
    MAX_BLOCK_BYTES,
    MAX_BLOCK_SYMBOLS,
    MAX_REPAIR,
    MAX_SYMBOL_ID,
    Header,
    Kind,
    seed_for,
)


class Readable(Protocol):
    """A binary file object, such as `sys.stdin.buffer`."""

    def read(self, size: int, /) -> bytes | None: ...


class Symbols(NamedTuple):
    """Symbols of one block, with consecutive ids."""

    header: Header
    first_id: int
    rows: Bytes


class PassBegins(NamedTuple):
    packets: int | None
    """How many data packets it has, if that is known."""


# A manifest here is a pipe's closing one.
Item = PassBegins | Symbols | Manifest


def encode_tree(tree: Tree, session: int, passes: int | None) -> Iterator[Item]:
    """Every pass over `tree`; without end if `passes` is None."""
    layout, size = tree.layout, tree.manifest.size
    for number in itertools.islice(itertools.count(), passes):
        yield PassBegins(layout.packets(size))
        position = 0
        for k in layout.blocks(size):
            source = np.empty((k, layout.symbol_size), np.uint8)
            tree.read(position * layout.symbol_size, source.reshape(-1))
            yield from _encode_block(source, position, number, session, layout)
            position += k


def encode_pipe(pipe: Readable, name: str, layout: Layout, session: int) -> Iterator[Item]:
    """The one pass over a pipe. It reads half a block ahead, so that no block is short."""
    block_bytes = layout.longest_block * layout.symbol_size
    wanted = block_bytes + block_bytes // 2
    hasher, buffer, position = blake3(), bytearray(), 0
    while True:
        while len(buffer) < wanted and (data := read_some(pipe, min(2**20, wanted - len(buffer)))):
            hasher.update(data)
            buffer += data
        has_ended, size = len(buffer) < wanted, position * layout.symbol_size + len(buffer)
        if position == 0:
            yield PassBegins(layout.packets(size) if has_ended else None)
        for k in layout.blocks(len(buffer) if has_ended else block_bytes):
            length = k * layout.symbol_size
            source = np.frombuffer(buffer[:length].ljust(length, b"\0"), np.uint8).reshape(k, -1)
            del buffer[:length]
            yield from _encode_block(source, position, 0, session, layout)
            position += k
        if has_ended:
            entry = Entry(name, "file", size, time.time_ns(), blake3=hasher.hexdigest())
            yield Manifest([entry], layout.symbol_size)
            return


def encode_manifest(manifest: Manifest, number: int, session: int, layout: Layout) -> "Fountain":
    data = manifest.encode()
    size = Layout.of(len(data), layout.config).symbol_size
    k = ceil_div(len(data), size)
    if k > MAX_BLOCK_SYMBOLS or k * size > MAX_BLOCK_BYTES:
        raise TransferError("the list of files does not fit one block: raise packet_size")
    source = np.frombuffer(data.ljust(k * size, b"\0"), np.uint8).reshape(k, size)
    # A small manifest costs next to nothing, so it gets far more than the data's protection.
    repair = min(MAX_REPAIR, max(16, layout.repair(k)))
    header = Header(Kind.MANIFEST, session, number, seed_for(session, number), k, repair)
    return Fountain(header, source)


class Fountain:
    """Symbols of one block without end: its source, then fresh repair."""

    def __init__(self, header: Header, source: Bytes) -> None:
        self.copy_size = header.k + header.repair
        """So many symbols are as well protected as a block of data."""
        self._source = source
        self._ready = Symbols(header, 0, source)

    def take(self, count: int) -> Iterator[Symbols]:
        while count > 0:
            header, first_id, rows = self._ready
            if not len(rows):
                fresh = max(256, header.k)
                first_id = first_id if first_id + fresh <= MAX_SYMBOL_ID else header.k
                rows = header.code().encode_range(self._source, first_id, fresh)
            taken = rows[:count]
            self._ready = Symbols(header, first_id + len(taken), rows[count:])
            count -= len(taken)
            yield Symbols(header, first_id, taken)


def _encode_block(
    source: Bytes, position: int, pass_number: int, session: int, layout: Layout
) -> Iterator[Symbols]:
    """Each pass sends the next k + repair ids, so it suffices alone, and repeats nothing."""
    k, repair = len(source), layout.repair(len(source))
    header = Header(Kind.FILE_DATA, session, position, seed_for(session, position), k, repair)
    first = pass_number % (MAX_SYMBOL_ID // (k + repair)) * (k + repair)
    end = first + k + repair
    if first == 0:
        yield Symbols(header, 0, source)
    code, step = header.code(), 2 * layout.longest_block  # the step bounds memory at high loss
    for first_id in range(max(first, k), end, step):
        yield Symbols(
            header, first_id, code.encode_range(source, first_id, min(step, end - first_id))
        )


def read_some(pipe: Readable, size: int) -> bytes:
    """Up to `size` bytes; none only at the end."""
    try:
        while (data := pipe.read(size)) is None:  # non-blocking, and empty for now
            time.sleep(0.005)
    except OSError as error:
        raise TransferError(f"cannot read the input: {error.strerror}") from None
    if not isinstance(data, bytes):
        raise TransferError("the input must be opened in binary mode")
    return data
