"""From a broadcast's decoded blocks to its files: what is here, and what is still owed."""

import bisect
import functools
import logging
from collections import deque
from collections.abc import Iterable
from concurrent.futures import Future, wait

from fecstream.files.manifest import Manifest
from fecstream.files.receiving.storage.disk import Disk, Outcome
from fecstream.files.receiving.storage.parts import Parts, Slice
from fecstream.files.receiving.storage.state import State
from fecstream.files.reports import MissingFile, ReceivedFile
from fecstream.packets import Bytes

log = logging.getLogger(__name__)

_FINISHED_AT_ONCE = 2048


class Delivery:
    """Used from one thread. `poll` raises the `OSError` of any disk work that has failed."""

    def __init__(self, manifest: Manifest, state: State, disk: Disk) -> None:
        self.decoded = state.load_written()
        self.received: list[ReceivedFile] = []
        self.unplaced: list[MissingFile] = []
        """Whole, but the output folder would not take them."""
        self._disk, self._parts = disk, Parts(state)
        self._mismatched: set[int] = set()
        self._writes: deque[Future[None]] = deque()
        self._finishing: deque[Future[dict[int, Outcome]]] = deque()
        self._folders: Future[list[MissingFile]] | None = None
        self.follow(manifest)

    def follow(self, manifest: Manifest) -> None:
        """Work to `manifest`. A pipe's closing manifest replaces its opening one."""
        self.manifest = manifest
        self._owed = {i for i, entry in enumerate(manifest.entries) if entry.kind != "folder"}
        self._finish_those_whole(sorted(self._owed))

    @property
    def is_busy(self) -> bool:
        making_folders = self._folders is not None and not self._folders.done()
        return bool(self._writes or self._finishing) or making_folders

    @property
    def is_owed_bytes(self) -> bool:
        return bool(self._owed)

    @property
    def has_mismatches(self) -> bool:
        return not self._mismatched.isdisjoint(self._owed)

    def has(self, start: int, end: int) -> bool:
        return self.decoded.covers(start, min(end, self.manifest.size))

    def add(self, start: int, source: Bytes) -> None:
        """Take the decoded block that begins at byte `start`."""
        offsets, end = self.manifest.offsets, min(start + source.size, self.manifest.size)
        touched = range(bisect.bisect_right(offsets, start) - 1, bisect.bisect_left(offsets, end))
        slices = []
        for entry in filter(self._owed.__contains__, touched):
            first, last = max(start, offsets[entry]), min(end, offsets[entry + 1])
            slices.append(Slice(entry, first - offsets[entry], first - start, last - start))
        write = functools.partial(self._parts.write, source, (start, end), slices)
        self._writes.append(self._disk.write(write))
        self.decoded.add(start, end)
        self._finish_those_whole(piece.entry for piece in slices)

    def poll(self) -> None:
        while self._writes and self._writes[0].done():
            self._writes.popleft().result()
        while self._finishing and self._finishing[0].done():
            for index, outcome in self._finishing.popleft().result().items():
                self._record(index, outcome)

    def wind_up(self) -> bool:
        """Make the folders, once all else is done. True when that is done too."""
        if self._folders is None and not self.is_busy:
            self._folders = self._disk.make_folders(self.manifest)
        return not self.is_busy

    def abandon(self) -> None:
        """After an error: wait for the disk, and note the files that it still finished."""
        wait(self._writes)
        self._writes.clear()
        self._finishing = deque(each for each in self._finishing if not each.exception())
        self.poll()

    def missing(self) -> list[MissingFile]:
        settled = {file.name for file in self.received} | {file.name for file in self.unplaced}
        missing = [
            MissingFile(entry.name, "wrong hash" if index in self._mismatched else "incomplete")
            for index, entry in enumerate(self.manifest.entries)
            if entry.kind != "folder" and entry.name not in settled
        ]
        return missing + self.unplaced + (self._folders.result() if self._folders else [])

    def _finish_those_whole(self, candidates: Iterable[int]) -> None:
        offsets, writes = self.manifest.offsets, list(self._writes)
        whole = [i for i in candidates if self.decoded.covers(offsets[i], offsets[i + 1])]
        self._owed.difference_update(whole)
        for first in range(0, len(whole), _FINISHED_AT_ONCE):
            batch = whole[first : first + _FINISHED_AT_ONCE]
            self._finishing.append(self._disk.finish(writes, self._parts, self.manifest, batch))

    def _record(self, index: int, outcome: Outcome) -> None:
        if isinstance(outcome, ReceivedFile):
            self.received.append(outcome)
        elif isinstance(outcome, MissingFile):
            self.unplaced.append(outcome)
        else:
            if not self._mismatched:
                name = self.manifest.entries[index].name
                log.warning("%r does not match its hash: waiting for it to come again", name)
            self._mismatched.add(index)
            self._owed.add(index)
            self.decoded.remove(*self.manifest.offsets[index : index + 2])
