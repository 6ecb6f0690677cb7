"""A receiver's disk work, on threads of its own: writing decoded bytes, and finishing files."""

import contextlib
import os
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path

from fecstream.files.manifest import Manifest
from fecstream.files.receiving.storage.parts import Parts
from fecstream.files.receiving.storage.placement import Placement, sync
from fecstream.files.reports import MissingFile, ReceivedFile

_QUEUED_BLOCKS = 2
_SYNCS_AT_ONCE = 16  # a file system commits concurrent syncs together

Outcome = ReceivedFile | MissingFile | None
"""None: the bytes on disk are not the file's, so it must be collected again."""


class Disk:
    """Writing never waits for finishing, which is slow for many files or after a resume."""

    def __init__(self, out: Path, overwrite: bool) -> None:
        self.out = out
        self._overwrite = overwrite
        self._stop = threading.Event()
        self._writer = ThreadPoolExecutor(1, "fecstream-writer")
        self._finisher = ThreadPoolExecutor(1, "fecstream-finisher")
        self._syncers = ThreadPoolExecutor(_SYNCS_AT_ONCE, "fecstream-sync")
        self._writes: deque[Future[None]] = deque()

    def write(self, work: Callable[[], None]) -> Future[None]:
        """Queue a block's writing. Waits while the disk is behind, which bounds memory."""
        if len(self._writes) >= _QUEUED_BLOCKS:
            wait([self._writes.popleft()])
        self._writes.append(self._writer.submit(work))
        return self._writes[-1]

    def finish(
        self, writes: list[Future[None]], parts: Parts, manifest: Manifest, indexes: list[int]
    ) -> Future[dict[int, Outcome]]:
        """Once `writes` have succeeded: verify these files, make them durable, and name them."""
        return self._finisher.submit(self._finish, writes, parts, manifest, indexes)

    def make_folders(self, manifest: Manifest) -> Future[list[MissingFile]]:
        """Last of all, since placing a file changes its folder's time."""
        return self._finisher.submit(self._make_folders, manifest)

    def close(self) -> None:
        """Write what is queued. Whatever is not finished yet, a later receiver will finish."""
        self._stop.set()
        self._writer.shutdown()
        self._finisher.shutdown(cancel_futures=True)
        self._syncers.shutdown()

    def _finish(
        self, writes: list[Future[None]], parts: Parts, manifest: Manifest, indexes: list[int]
    ) -> dict[int, Outcome]:
        for write in writes:
            write.result()
        entries = {index: manifest.entries[index] for index in indexes}
        verified = {
            index: parts.state.part(index)
            for index, entry in entries.items()
            if parts.verify(index, entry, self._stop)
        }
        paths = list(verified.values())
        shares = [paths[first::_SYNCS_AT_ONCE] for first in range(min(len(paths), _SYNCS_AT_ONCE))]
        list(self._syncers.map(lambda share: list(map(sync, share)), shares))
        placement = Placement(self.out, manifest, self._overwrite, self._stop)
        outcomes: dict[int, Outcome] = {}
        for index, entry in entries.items():
            try:
                path = verified.get(index)
                outcomes[index] = placement.place(path, entry) if path else placement.find(entry)
            except (OSError, UnicodeError) as error:
                outcomes[index] = MissingFile(entry.name, _describe(error))
        placement.sync()
        return outcomes

    def _make_folders(self, manifest: Manifest) -> list[MissingFile]:
        placement = Placement(self.out, manifest, self._overwrite, self._stop)
        made, failures = [], []
        for entry in (entry for entry in manifest.entries if entry.kind == "folder"):
            try:
                made.append((placement.folder(entry.name), entry.mtime_ns))
            except (OSError, UnicodeError) as error:
                failures.append(MissingFile(entry.name, _describe(error)))
        for path, mtime_ns in made:
            with contextlib.suppress(OSError):  # a folder that belongs to someone else
                os.utime(path, ns=(mtime_ns, mtime_ns))
        placement.sync()
        return failures


def _describe(error: OSError | UnicodeError) -> str:
    return getattr(error, "strerror", None) or str(error)
