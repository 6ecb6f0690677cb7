"""The unfinished blocks of one broadcast: which symbols go to disk, and which block is next.

Storing never waits for decoding. So a receiver that is behind loses nothing, and a span of
interleaved blocks that all finish together costs disk, not memory.
"""

import functools
from collections.abc import Callable

from fecstream.core import Lane
from fecstream.files.receiving.block import Attempt, PendingBlock
from fecstream.files.receiving.jobs import Jobs, Shared
from fecstream.files.receiving.storage.spool import Spool
from fecstream.packets import Bytes
from fecstream.wire.counters import Drop, drop
from fecstream.wire.decoding import BlockShape
from fecstream.wire.header import Run
from fecstream.wire.kernels import ID_SIZE

MAX_BLOCKS = 2**17
_SPOOLED_AFTER = 1.0  # seconds: the most that a killed receiver loses
_FILE_COST = 4096
_QUEUED_WRITES = 2
_PATIENCE = 1.0  # for an earlier block, since bytes that are written in order are hashed in passing


class BlockBuffer:
    def __init__(self, spool: Spool, jobs: Jobs, shared: Shared) -> None:
        self.blocks: dict[int, PendingBlock] = {}
        """By position."""
        self.held_bytes = 0
        """How much of the files the symbols stand for."""
        self.spooled_bytes = 0
        self.is_interleaved = True
        """If not, each block's symbols come in one stretch, and more only on request."""
        self._latest = -1  # the block that was heard last
        self._spool, self._jobs, self._shared = spool, jobs, shared
        self._by_end: dict[int, PendingBlock] = {}
        self._disk_usage: dict[int, int] = {}
        self._unspooled: dict[int, float] = {}  # blocks with chunks to spool, and since when
        self._spooling: set[int] = set()
        self._candidates: set[int] = set()  # blocks that may have enough

    @property
    def has_candidates(self) -> bool:
        return bool(self._candidates)

    def add(self, run: Run, now: float) -> None:
        position = run.header.block
        if (block := self.blocks.get(position)) is None:
            if len(self.blocks) >= MAX_BLOCKS:
                drop(self._shared.stats, Drop.BLOCK_LIMIT, len(run.ids))
                return
            block = self._open(position, PendingBlock(BlockShape.of(run), self._shared.stats))
        had_spare = block.has_symbols_to_spare
        self._update(position, block, lambda: block.add(run, now))
        self._unspooled.setdefault(position, now)
        has_ended_another = self._has_paused(position) and self._latest in self._candidates
        self._shared.has_news |= has_ended_another or (block.has_symbols_to_spare and not had_spare)
        self._latest = position

    def restore(self, position: int, shape: BlockShape, count: int) -> None:
        """Take over what an earlier receiver spooled. It comes before what has arrived since."""
        block = self.blocks.get(position)
        if block and block.shape != shape:
            self.discard(position)
        block = self.blocks.get(position) or self._open(
            position, PendingBlock(shape, self._shared.stats)
        )
        self._update(position, block, lambda: block.restore(count))
        self._charge_disk(position, self._cost(position, count))

    def spool_old(self, now: float) -> None:
        if self._unspooled and now - next(iter(self._unspooled.values())) >= _SPOOLED_AFTER:
            self.spool_all(may_drop=False)

    def spool_all(self, may_drop: bool) -> None:
        """Past the spool's limit, symbols stay in memory, unless they `may_drop`."""
        shared = self._shared
        for position in list(self._unspooled):
            block = self.blocks[position]
            if block.is_decoding or position in self._spooling:
                continue
            chunks = block.chunks.copy()
            count = sum(map(len, chunks))
            cost = self._cost(position, count)
            is_over_limit = (
                shared.spooled_bytes + cost > shared.spool_limit
                or shared.spooled_blocks + (position not in self._disk_usage) > MAX_BLOCKS
            )
            awaits_its_turn = block.has_untried_symbols and self._is_decoding
            if is_over_limit and (awaits_its_turn or not may_drop):
                continue
            del self._unspooled[position]
            if is_over_limit:
                drop(shared.stats, Drop.SPOOL_LIMIT, count)
                self._release(position, block, len(chunks), were_spooled=False)
            elif chunks:
                self._charge_disk(position, cost)
                self._spooling.add(position)
                append = functools.partial(
                    self._spool.append, position, block.shape, block.spooled, chunks
                )
                spooled = functools.partial(self._spooled, position, block, len(chunks))
                self._jobs.submit(Lane.SPOOLING, append, spooled)

    def decode_next(self, now: float, on_decoded: Callable[[int, Bytes], None]) -> None:
        """Start on the first block that is ready, if the workers have room for it."""
        if self._is_decoding or self._shared.running[Lane.WRITING] >= _QUEUED_WRITES:
            return
        for position in sorted(self._candidates - self._spooling):
            block = self.blocks[position]
            if self._has_paused(position) or (block.is_ready(now) and self._may_go(position, now)):
                attempt = block.start_attempt(functools.partial(self._spool.load, position))
                self._candidates.remove(position)
                done = functools.partial(self._attempted, position, block, on_decoded)
                self._jobs.submit(Lane.CODING, attempt, done)
                return

    def discard(self, position: int) -> None:
        if position in self._disk_usage:
            self._jobs.submit(Lane.SPOOLING, functools.partial(self._spool.discard, position))
        self._forget(position)

    def discard_all(self, reason: Drop) -> None:
        for position, block in list(self.blocks.items()):
            drop(self._shared.stats, reason, block.count)
            self.discard(position)

    def close(self) -> None:
        """Give back its share of the limits. What is on disk stays."""
        for position in list(self.blocks):
            self._forget(position)

    @property
    def _is_decoding(self) -> bool:
        return self._shared.running[Lane.CODING] > 0

    def _has_paused(self, position: int) -> bool:
        return not self.is_interleaved and position != self._latest

    def _may_go(self, position: int, now: float) -> bool:
        earlier = self._by_end.get(position) if self.is_interleaved else None
        return not earlier or earlier.is_decoding or now - earlier.last_heard >= _PATIENCE

    def _open(self, position: int, block: PendingBlock) -> PendingBlock:
        self.blocks[position] = self._by_end[position + block.shape.k] = block
        return block

    def _forget(self, position: int) -> None:
        if block := self.blocks.pop(position, None):
            self._by_end.pop(position + block.shape.k, None)
            self._unspooled.pop(position, None)
            self._candidates.discard(position)
            self._spooling.discard(position)
            self._shared.memory -= block.memory
            self.held_bytes -= block.held_bytes
            self._free_disk(position)

    def _update(self, position: int, block: PendingBlock, change: Callable[[], None]) -> None:
        """Make a change to a block, and carry it into the totals."""
        memory, held = block.memory, block.held_bytes
        change()
        self._shared.memory += block.memory - memory
        self.held_bytes += block.held_bytes - held
        if block.has_untried_symbols and not block.is_decoding:
            self._candidates.add(position)
        else:
            self._candidates.discard(position)

    def _release(self, position: int, block: PendingBlock, chunks: int, were_spooled: bool) -> None:
        self._update(position, block, lambda: block.release_chunks(chunks, were_spooled))
        if not block.count:
            self._forget(position)

    def _spooled(self, position: int, block: PendingBlock, chunks: int, _: None) -> None:
        if self.blocks.get(position) is block:
            self._spooling.remove(position)
            self._release(position, block, chunks, were_spooled=True)

    def _attempted(
        self,
        position: int,
        block: PendingBlock,
        on_decoded: Callable[[int, Bytes], None],
        attempt: Attempt,
    ) -> None:
        if self.blocks.get(position) is not block:
            return
        self._update(position, block, lambda: block.finish_attempt(attempt))
        attempt.decoded.count_in(self._shared.stats)
        if attempt.decoded.source is not None:
            on_decoded(position, attempt.decoded.source)
        elif attempt.decoded.is_hopeless:
            self.discard(position)
        elif attempt.distinct is not None:
            self._unspooled.setdefault(position, block.last_heard)
            if position in self._disk_usage:
                self._free_disk(position)
                self._jobs.submit(Lane.SPOOLING, functools.partial(self._spool.discard, position))

    def _cost(self, position: int, symbols: int) -> int:
        size = symbols * (ID_SIZE + self.blocks[position].shape.symbol_size)
        return size + _FILE_COST * (position not in self._disk_usage)

    def _charge_disk(self, position: int, size: int) -> None:
        self._shared.spooled_blocks += position not in self._disk_usage
        self._disk_usage[position] = self._disk_usage.get(position, 0) + size
        self._shared.spooled_bytes += size
        self.spooled_bytes += size

    def _free_disk(self, position: int) -> None:
        if (size := self._disk_usage.pop(position, None)) is not None:
            self._shared.spooled_blocks -= 1
            self._shared.spooled_bytes -= size
            self.spooled_bytes -= size
