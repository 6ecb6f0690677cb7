"""All that a receiver does on disk, as the calls that its core asks a worker to make."""

import contextlib
import logging
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from fecstream.files.manifest import Manifest
from fecstream.files.ranges import Ranges
from fecstream.files.receiving.storage.disk import sync
from fecstream.files.receiving.storage.outboxes import find_superseded
from fecstream.files.receiving.storage.parts import Parts, Slice
from fecstream.files.receiving.storage.placement import OutputFolder, Placement
from fecstream.files.receiving.storage.spool import Spool
from fecstream.files.receiving.storage.state import SavedState, make_room, remove_abandoned
from fecstream.files.receiving.storage.stock import Stock, take_stock
from fecstream.files.reports import MissingFile, ReceivedFile
from fecstream.packets import Bytes
from fecstream.wire.decoding import BlockShape

__all__ = ["BroadcastStore", "Outcome", "OutputFolder", "Resumed"]

log = logging.getLogger(__name__)

_SYNCS_AT_ONCE = 16  # a file system commits concurrent syncs together

Outcome = ReceivedFile | MissingFile | None
"""None: the bytes on disk are not the file's, so it must be collected again."""


class Resumed(NamedTuple):
    """What an earlier receiver left of a broadcast."""

    manifest: bytes | None
    blocks: dict[int, tuple[BlockShape, int]]


class BroadcastStore:
    """One broadcast's files. Making one touches nothing."""

    def __init__(self, out: OutputFolder, session: int) -> None:
        self._out, self._state = out, SavedState(out.path, session)
        self.spool, self.parts = Spool(self._state), Parts(self._state)

    def resume(self) -> Resumed | None:
        if not self._state.exists():
            return None
        log.info("resuming from %s", self._state.claim())
        return Resumed(self._state.load_manifest(), self.spool.find_blocks())

    def begin(self, manifest: Manifest, data: bytes, takes_stock: bool) -> Ranges:
        """Save the manifest, which came as `data`. Returns the bytes that are written already."""
        written = self._state.load_written()
        is_size_needed = not (manifest.is_open or takes_stock)
        self._make_room(len(data) + (manifest.size - written.size if is_size_needed else 0))
        self._state.save_manifest(data)
        return written

    def take_stock(self, manifest: Manifest, owed: list[int], held_bytes: int) -> Stock:
        stock = take_stock(self._out, self._state, manifest, owed)
        find_superseded(self._out.path, manifest, list(stock.present))
        held_bytes += sum(file.size for file in stock.present.values())
        self._make_room(manifest.size - held_bytes - sum(end - at for at, end in stock.adopted))
        return stock

    def write(self, source: Bytes, span: tuple[int, int], slices: list[Slice]) -> None:
        self.parts.write(source, span, slices)

    def finish(self, manifest: Manifest, indexes: list[int]) -> dict[int, Outcome]:
        """Verify these files, make them durable, and name them."""
        placement = Placement(self._out, manifest)
        outcomes: dict[int, Outcome] = {}
        verified = []
        for index in indexes:
            with _noting_failure(manifest, index, outcomes):
                if self.parts.verify(index, manifest.entries[index], self._out.stop):
                    verified.append(index)
                else:
                    outcomes[index] = placement.find(manifest.entries[index])

        def sync_share(first: int) -> None:
            for index in verified[first::_SYNCS_AT_ONCE]:
                with _noting_failure(manifest, index, outcomes):
                    sync(self._state.part(index))

        with ThreadPoolExecutor(_SYNCS_AT_ONCE, "fecstream-sync") as syncers:
            list(syncers.map(sync_share, range(min(len(verified), _SYNCS_AT_ONCE))))
        durable = [index for index in verified if index not in outcomes]
        found = [index for index, each in outcomes.items() if isinstance(each, ReceivedFile)]
        superseded = find_superseded(self._out.path, manifest, durable + found)
        for index in durable:
            place = placement.place_superseded if index in superseded else placement.place
            with _noting_failure(manifest, index, outcomes):
                outcomes[index] = place(self._state.part(index), manifest.entries[index])
        placement.sync()
        return outcomes

    def make_folders(self, manifest: Manifest) -> list[MissingFile]:
        """Last of all, since placing a file changes its folder's time."""
        self._state.claim()  # the output folder may have been moved
        placement = Placement(self._out, manifest)
        made, failures = [], []
        for entry in (entry for entry in manifest.entries if entry.kind == "folder"):
            try:
                made.append((placement.folder(entry.local_name), entry.mtime_ns))
            except (OSError, UnicodeError) as error:
                failures.append(MissingFile(entry.name, _describe(error)))
        for path, mtime_ns in made:
            with contextlib.suppress(OSError):  # a folder that belongs to someone else
                os.utime(path, ns=(mtime_ns, mtime_ns))
        placement.sync()
        return failures

    def close(self, keep: bool) -> None:
        if not self._state.is_claimed:
            return
        if keep:
            log.info("an unfinished broadcast is kept in %s, for resuming", self._state.folder)
        self._state.release(keep)
        remove_abandoned(self._out.path)

    def _make_room(self, needed: int) -> None:
        if not make_room(self._out.path, needed):
            log.warning("%s has no room for a broadcast of %d bytes", self._out.path, needed)


@contextlib.contextmanager
def _noting_failure(manifest: Manifest, index: int, outcomes: dict[int, Outcome]) -> Iterator[None]:
    try:
        yield
    except (OSError, UnicodeError) as error:
        outcomes[index] = MissingFile(manifest.entries[index].name, _describe(error))


def _describe(error: OSError | UnicodeError) -> str:
    return getattr(error, "strerror", None) or str(error)
