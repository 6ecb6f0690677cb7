"""From a broadcast's decoded blocks to its files: what is here, and what is still owed."""

import functools
import logging
from collections import Counter
from collections.abc import Callable, Iterable, Mapping

from fecstream.core import Lane
from fecstream.files.manifest import Manifest
from fecstream.files.ranges import Ranges
from fecstream.files.receiving.jobs import Jobs
from fecstream.files.receiving.storage.parts import Slice
from fecstream.files.receiving.storage.stock import Stock
from fecstream.files.receiving.storage.store import BroadcastStore, Outcome
from fecstream.files.reports import MissingFile, ReceivedFile
from fecstream.packets import Bytes

log = logging.getLogger(__name__)

_FINISHED_AT_ONCE = 2048
_SYNCED_EVERY = 2**26  # bytes
_MOST_MISMATCHES = 3  # one may be damage here; so many, and the sender has other bytes


class Delivery:
    def __init__(
        self,
        manifest: Manifest,
        written: Ranges,
        delivered: Ranges,
        store: BroadcastStore,
        jobs: Jobs,
    ) -> None:
        self._delivered = delivered  # the indexes of files, those of earlier tries included
        self._is_first_try = not delivered
        self.written = written
        """The bytes that are in the part files."""
        self.received: list[ReceivedFile] = []
        self.unplaced: list[MissingFile] = []
        """Whole, but the output folder would not take them."""
        self._store, self._jobs = store, jobs
        self._whole: list[int] = []  # files to verify and name
        self._mismatches = Counter[int]()
        self._given_up: set[int] = set()
        self._is_finishing = self._is_syncing = self._has_made_folders = False
        self._unsynced = 0
        self.follow(manifest)

    def follow(self, manifest: Manifest) -> None:
        """Work to `manifest`. A pipe's closing manifest replaces its opening one."""
        self.manifest = manifest
        self._owed = {index for index in self._undelivered() if not manifest.entries[index].error}
        self._queue_those_whole(sorted(self._owed))

    @property
    def is_owed_bytes(self) -> bool:
        return bool(self._owed)

    @property
    def has_files_to_name(self) -> bool:
        return bool(self._whole) or self._is_finishing

    @property
    def has_mismatches(self) -> bool:
        return bool(self._given_up) or not self._owed.isdisjoint(self._mismatches)

    @property
    def has_failures(self) -> bool:
        """Has it stopped trying for a file that might do better later?"""
        return bool(self.unplaced or self._given_up)

    def has(self, start: int, end: int) -> bool:
        return self.written.covers(start, min(end, self.manifest.size))

    def take_stock(self, on_done: Callable[[], None]) -> None:
        """Look for what is on disk already, so that the sender need not send it."""

        def counted(stock: Stock) -> None:
            for start, end in stock.adopted:
                self.written.add(start, end)
            for index in stock.present:
                self.written.add(*self.manifest.offsets[index : index + 2])
            self._owed.difference_update(stock.present)
            self._note_outcomes(stock.present)
            self._queue_those_whole(sorted(self._owed))
            on_done()

        arguments = self.manifest, sorted(self._owed), self.written.size
        self._jobs.submit(Lane.SYNCING, lambda: self._store.take_stock(*arguments), counted)

    def write(self, start: int, source: Bytes, on_written: Callable[[], None]) -> None:
        """Take the decoded block that begins at byte `start`."""
        offsets, end = self.manifest.offsets, min(start + source.size, self.manifest.size)
        slices = []
        for entry in filter(self._owed.__contains__, self.manifest.entries_within(start, end)):
            first, last = max(start, offsets[entry]), min(end, offsets[entry + 1])
            slices.append(Slice(entry, first - offsets[entry], first - start, last - start))

        def written(_: None) -> None:
            self.written.add(start, end)
            self._queue_those_whole(piece.entry for piece in slices)
            self._unsynced += end - start
            if slices and self._unsynced >= _SYNCED_EVERY:
                self._sync_early(slices[-1].entry)
            on_written()

        write = functools.partial(self._store.write, source, (start, end), slices)
        self._jobs.submit(Lane.WRITING, write, written)

    def name_files(self) -> None:
        """Start on the next batch of whole files. Writing never waits for this slow step."""
        if self._whole and not self._is_finishing:
            batch, self._whole = self._whole[:_FINISHED_AT_ONCE], self._whole[_FINISHED_AT_ONCE:]
            self._is_finishing = True
            finish = functools.partial(self._store.finish, self.manifest, batch)
            self._jobs.submit(Lane.SYNCING, finish, self._record)

    def make_folders(self) -> None:
        if not self._has_made_folders:
            self._has_made_folders = True
            make = functools.partial(self._store.make_folders, self.manifest)
            self._jobs.submit(Lane.SYNCING, make, self.unplaced.extend)

    def missing(self) -> list[MissingFile]:
        unplaced, entries = {file.name for file in self.unplaced}, self.manifest.entries
        absent = [index for index in self._undelivered() if entries[index].name not in unplaced]
        return [MissingFile(entries[i].name, self._reason(i)) for i in absent] + self.unplaced

    def _undelivered(self) -> list[int]:
        files = (i for i, entry in enumerate(self.manifest.entries) if entry.kind != "folder")
        return [index for index in files if not self._delivered.covers(index, index + 1)]

    def _reason(self, index: int) -> str:
        if error := self.manifest.entries[index].error:
            return f"at the sender: {error}"
        return "wrong hash" if index in self._mismatches else "incomplete"

    def _queue_those_whole(self, candidates: Iterable[int]) -> None:
        offsets, owed = self.manifest.offsets, self._owed
        whole = [i for i in candidates if i in owed and self.written.covers(*offsets[i : i + 2])]
        owed.difference_update(whole)
        self._whole += whole

    def _sync_early(self, index: int) -> None:
        def synced(_: None) -> None:
            self._is_syncing = False

        if index in self._owed and not (self._is_syncing or self._is_finishing):
            self._is_syncing, self._unsynced = True, 0
            self._jobs.submit(Lane.SYNCING, lambda: self._store.parts.sync_early(index), synced)

    def _record(self, outcomes: dict[int, Outcome]) -> None:
        self._is_finishing = False
        self._note_outcomes(outcomes)

    def _note_outcomes(self, outcomes: Mapping[int, Outcome]) -> None:
        for index, outcome in sorted(outcomes.items()):
            if isinstance(outcome, ReceivedFile):
                self.received.append(outcome)
                self._delivered.add(index, index + 1)
            elif isinstance(outcome, MissingFile):
                self.unplaced.append(outcome)
            else:
                self._note_mismatch(index)

    def _note_mismatch(self, index: int) -> None:
        if not self._mismatches and self._is_first_try:
            name = self.manifest.entries[index].name
            log.warning("%r does not match its hash: waiting for it to come again", name)
        self._mismatches[index] += 1
        if self._mismatches[index] < _MOST_MISMATCHES:
            self._owed.add(index)
            self.written.remove(*self.manifest.offsets[index : index + 2])
        else:
            self._given_up.add(index)
