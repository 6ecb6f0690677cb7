"""A stream's block at a receiver."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from fecstream.packets import Integers, Packets
from fecstream.streams.events import ReceiverStats
from fecstream.streams.frames import Frames, per_step
from fecstream.streams.receiving.sequencer import Steps
from fecstream.wire.block import SYMBOL_COST, Block
from fecstream.wire.counters import Drop, drop
from fecstream.wire.header import MAX_BLOCK_SYMBOLS, Header, Kind, Run

_BLOCK_COST, _FRAME_COST = 1024, 2 * SYMBOL_COST
_SOURCE = Header(Kind.STREAM, 0, 0)


class OpenBlock:
    """Keeps source frames as they are. An assembler is made only if repair finds some missing."""

    def __init__(self, start: int, stats: ReceiverStats) -> None:
        self.k = 0
        """Known once repair has arrived."""
        self.assembler: Block | None = None
        self.awaits_repair = True
        """Until repair comes, new source frames need only be passed to `keep`."""
        self.is_finished = False
        self.memory = _BLOCK_COST
        self._start, self._stats = start, stats
        self._frames: Frames = {}
        self._assembler_memory = 0

    def add_source(self, run: Run) -> Frames:
        """Returns the frames that are new."""
        start, ids = self._start, run.ids.tolist()
        if max(ids) >= (self.k or MAX_BLOCK_SYMBOLS):
            drop(self._stats, Drop.MALFORMED if self.k else Drop.BLOCK_LIMIT, len(ids))
            return {}
        new = dict(zip(map(start.__add__, ids), run.bodies.to_list(), strict=True))
        for known in new.keys() & self._frames.keys():
            del new[known]
        drop(self._stats, Drop.DUPLICATE, len(ids) - len(new))
        if new and self.assembler and not self._assemble_source(self._ids_of(new), new.values()):
            return {}
        self._frames.update(new)
        self.memory += sum(map(len, new.values())) + _FRAME_COST * len(new)
        if len(self._frames) == self.k:
            self._finish()
        return new

    def keep(self, position: int, frames: list[bytes]) -> int:
        """Returns the memory that they take."""
        cost = 0
        for at, frame in enumerate(frames, position):
            self._frames[at] = frame
            cost += len(frame) + _FRAME_COST
        self.memory += cost
        return cost

    def add_repair(self, run: Run) -> Steps:
        self.awaits_repair = False
        if not self.k and len(self._frames) == run.header.k > max(self._frames) - self._start:
            self._stats.packets_unneeded += len(run.ids)
            self.k = run.header.k
            self._finish()
            return
        if self.assembler is None:
            yield from self._start_assembler()
        if int(run.ids.min()) < run.header.k:
            drop(self._stats, Drop.MALFORMED, len(run.ids))  # source is sent before k is known
        elif self._assemble(run):
            self.k = run.header.k

    def recover(self) -> Iterator[Frames]:
        """Finish the block now, if it is solved. The missing frames follow, a few at a time."""
        assert self.assembler is not None
        self._charge_for(self.assembler)
        if (source := self.assembler.source) is None:
            return iter(())
        start, step = self._start, per_step(source.shape[1])
        missing = list(
            itertools.filterfalse(self._frames.__contains__, range(start, start + self.k))
        )
        self._finish()
        return (
            {at: source[at - start].tobytes() for at in missing[first : first + step]}
            for first in range(0, len(missing), step)
        )

    def close(self, end: int, skipped_until: int) -> None:
        """The cursor has passed it. `end` is where the next block is known to begin."""
        if not self.is_finished:
            # With all its repair lost, a block is known to be whole only by that.
            is_intact = not self.k and len(self._frames) == end - self._start
            self._stats.blocks_intact += is_intact
            self._stats.blocks_failed += not is_intact and skipped_until > self._start
        self.assembler = None

    def _start_assembler(self) -> Steps:
        self.assembler = Block(self._stats)
        ids, frames = self._ids_of(self._frames), iter(self._frames.values())
        step = per_step(self.memory // max(len(ids), 1))
        for first in range(0, len(ids), step):
            yield
            self._assemble_source(ids[first : first + step], itertools.islice(frames, step))

    def _assemble_source(self, ids: Integers, frames: Iterable[bytes]) -> bool:
        return self._assemble(Run(_SOURCE, ids, Packets.of(list(frames))), is_ours=True)

    def _assemble(self, run: Run, is_ours: bool = False) -> bool:
        assert self.assembler is not None
        is_taken = self.assembler.add(run, is_ours)
        self._charge_for(self.assembler)
        return is_taken

    def _charge_for(self, assembler: Block) -> None:
        self.memory += assembler.memory - self._assembler_memory
        self._assembler_memory = assembler.memory

    def _finish(self) -> None:
        """Its frames stay charged to it, as they may wait for an earlier block."""
        if self.assembler and self.assembler.source is not None:
            self.assembler.count_as_finished()
            self.memory += (self.k - len(self._frames)) * self.assembler.source.shape[1]
        else:
            self._stats.blocks_intact += 1
        self.memory -= self._assembler_memory
        self.is_finished, self.assembler, self._frames = True, None, {}

    def _ids_of(self, frames: Frames) -> Integers:
        return np.fromiter(frames, np.int64) - self._start
