"""A broadcast's manifest on its way in: symbols, then bytes that wait for room, then entries."""

import functools
import logging
from collections.abc import Callable

from fecstream.core import Lane, Result
from fecstream.errors import ArgumentError
from fecstream.files.manifest import OPENING, Manifest, weigh
from fecstream.files.receiving.block import Attempt, PendingBlock
from fecstream.files.receiving.jobs import Jobs, Shared
from fecstream.files.status import WHOLE
from fecstream.wire.counters import Drop, drop
from fecstream.wire.decoding import BlockShape
from fecstream.wire.header import Run

log = logging.getLogger(__name__)

_SAVED_COPY = -1


class IncomingManifest:
    """Parsed entries take much memory, so it is weighed first, and parsed once there is room."""

    def __init__(self, jobs: Jobs, shared: Shared) -> None:
        self.weight_wanted = 0
        """While it is not 0, the manifest is whole and waits for `parse`."""
        self.refusal: str | None = None
        self._jobs, self._shared = jobs, shared
        self._blocks: dict[int, PendingBlock] = {}
        self._data = b""
        self._number = _SAVED_COPY  # of the block that `_data` came from

    @property
    def memory(self) -> int:
        return len(self._data) + sum(block.memory for block in self._blocks.values())

    @property
    def has_untried_symbols(self) -> bool:
        return any(block.has_untried_symbols for block in self._blocks.values())

    @property
    def symbols_needed(self) -> int:
        if self._data:
            return 0
        return self._blocks[OPENING].symbols_needed if OPENING in self._blocks else WHOLE

    def add(self, run: Run, now: float) -> None:
        if self._data and run.header.block <= self._number:
            self._shared.stats.packets_unneeded += len(run.ids)
            return
        if (number := run.header.block) not in self._blocks:
            self._blocks[number] = PendingBlock(BlockShape.of(run), self._shared.stats)
        self._blocks[number].add(run, now)
        self._shared.has_news |= self._blocks[number].has_untried_symbols

    def restore(self, data: bytes) -> None:
        """Begin from a saved copy. If a crash has torn that, the manifest will come again."""
        self._take(data, _SAVED_COPY)

    def decode_next(self, now: float) -> None:
        if self._data or any(block.is_decoding for block in self._blocks.values()):
            return
        for number in sorted(self._blocks, reverse=True):  # a closing manifest says it all
            if (block := self._blocks[number]).is_ready(now):
                done = functools.partial(self._attempted, number, block)
                self._jobs.submit(Lane.CODING, block.start_attempt(lambda _: None), done)
                return

    def parse(self, on_parsed: Callable[[Manifest, bytes], None]) -> None:
        def parsed(manifest: Manifest | ArgumentError) -> None:
            if isinstance(manifest, ArgumentError):
                self.refuse(str(manifest))
            else:
                on_parsed(manifest, self._data)

        self.weight_wanted = 0
        self._jobs.submit(Lane.CODING, _checked(Manifest.decode, self._data), parsed)

    def accept(self, is_final: bool) -> None:
        """It is in use. Unless it `is_final`, a closing one is still to come."""
        self._data = b""
        if is_final:
            self._blocks.clear()

    def refuse(self, reason: str) -> None:
        self._data = b""
        if self._number == _SAVED_COPY:
            return
        if not self._shared.stats.drops[Drop.BAD_MANIFEST]:
            log.warning("refusing a broadcast's list of files: %s", reason)
        drop(self._shared.stats, Drop.BAD_MANIFEST)
        self.refusal = reason
        self._blocks.clear()

    def forget(self) -> None:
        """Free its memory. It can be collected again."""
        count = sum(block.count for block in self._blocks.values())
        drop(self._shared.stats, Drop.MEMORY_LIMIT, count)
        self._blocks.clear()
        if self.weight_wanted:
            self._data, self.weight_wanted = b"", 0

    def _attempted(self, number: int, block: PendingBlock, attempt: Attempt) -> None:
        block.finish_attempt(attempt)
        if attempt.decoded.is_hopeless:
            drop(self._shared.stats, Drop.WORK_LIMIT, block.count)
            self._blocks.pop(number, None)
        if (source := attempt.decoded.source) is not None:
            self._blocks = {other: rest for other, rest in self._blocks.items() if other > number}
            self._take(source.tobytes(), number)

    def _take(self, data: bytes, number: int) -> None:
        def weighed(weight: int | ArgumentError) -> None:
            if isinstance(weight, ArgumentError):
                self.refuse(str(weight))
            else:
                self.weight_wanted = weight

        self._data, self._number = data, number
        self._jobs.submit(Lane.CODING, _checked(weigh, data), weighed)


def _checked(read: Callable[[bytes], Result], data: bytes) -> Callable[[], Result | ArgumentError]:
    def job() -> Result | ArgumentError:
        try:
            return read(data)
        except ArgumentError as error:
            return error.with_traceback(None)

    return job
