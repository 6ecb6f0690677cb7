"""One span of one pass, encoded ahead so that its blocks can take turns."""

from collections.abc import Iterator

import numpy as np

from fecstream.files.layout import Block, Layout, Span
from fecstream.files.sending.input.content import Content
from fecstream.files.sending.manifest import SymbolRun
from fecstream.files.sending.scratch import ScratchFile
from fecstream.wire.header import MAX_SYMBOL_ID, Header, Kind, screened_seed


class EncodedSpan:
    """Repair waits in a scratch file. Source is read again when its turn comes, if that is safe.

    Each pass sends the next k + repair ids of every block, so it suffices alone.
    """

    def __init__(
        self, span: Span, pass_number: int, content: Content, layout: Layout, session: int
    ):
        self.span, self.pass_number = span, pass_number
        self._content, self._layout, self._session = content, layout, session
        self._scratch = ScratchFile()
        self._stored: list[tuple[int, int]] = []  # for each block: the first id kept, and where

    def encode(self) -> Iterator[int]:
        """Encode block after block, and yield the bytes that each will send."""
        size = self._layout.symbol_size
        step = 2 * self._layout.longest_block  # bounds memory at high loss
        for block in self.span.blocks:
            source = np.empty((block.k, size), np.uint8)
            start, ids = block.position * size, self._ids(block)
            self._content.read(start, source.reshape(-1))
            first_repair = max(ids.start, block.k)
            is_read_again = self._content.may_read_twice(start, start + source.size)
            self._stored.append((first_repair if is_read_again else ids.start, self._scratch.size))
            if not is_read_again and ids.start == 0:
                self._scratch.append(source.reshape(-1).data)
            code = self._header(block).code()
            for first in range(first_repair, ids.stop, step):
                repair = code.encode_range(source, first, min(step, ids.stop - first))
                self._scratch.append(np.ascontiguousarray(repair).reshape(-1).data)
            del source  # or it would be held until the next step
            yield len(ids) * size

    def runs(self) -> Iterator[SymbolRun]:
        """Its symbols in the order of sending. Every block is as far along as every other."""
        size, turns = self._layout.symbol_size, self.span.turns
        blocks = [
            (self._header(block), self._ids(block), *stored)
            for block, stored in zip(self.span.blocks, self._stored, strict=True)
        ]
        for turn in range(turns):
            for header, all_ids, first_stored, offset in blocks:
                ids = all_ids[turn * len(all_ids) // turns : (turn + 1) * len(all_ids) // turns]
                rows = np.empty((len(ids), size), np.uint8)
                unstored = min(len(ids), max(0, first_stored - ids.start))
                if unstored:
                    self._content.read(
                        (header.block + ids.start) * size, rows[:unstored].reshape(-1)
                    )
                if unstored < len(ids):
                    at = offset + (ids.start + unstored - first_stored) * size
                    self._scratch.read(at, rows[unstored:].reshape(-1))
                if ids:
                    yield SymbolRun(header, ids.start, rows)

    def close(self) -> None:
        self._scratch.close()
        if self.span.blocks:
            last = self.span.blocks[-1]
            self._content.release((last.position + last.k) * self._layout.symbol_size)

    def _ids(self, block: Block) -> range:
        count = block.k + block.repair
        first = self.pass_number % (MAX_SYMBOL_ID // count) * count
        return range(first, first + count)

    def _header(self, block: Block) -> Header:
        seed = screened_seed(self._session, block.position, block.k, block.repair)
        return Header(Kind.FILE_DATA, self._session, block.position, seed, block.k, block.repair)
