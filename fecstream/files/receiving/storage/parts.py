"""The unfinished files of one broadcast, on disk."""

import contextlib
import errno
import os
import sys
import threading
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from blake3 import blake3

from fecstream.files.hashing import feed
from fecstream.files.layout import ceil_div
from fecstream.files.manifest import Entry
from fecstream.files.ranges import Ranges
from fecstream.files.receiving.storage.disk import copy_attributes, sync, version_of, write_sparsely
from fecstream.files.receiving.storage.state import SavedState
from fecstream.packets import Bytes

_STEP = 2**18  # gathered, written and hashed while still in the cache
_CAUGHT_UP_AT_ONCE = 2**25
_WRITE_BACK_WINDOW = 2**27


class Slice(NamedTuple):
    """The bytes `start:end` of a block belong in file number `entry`, at `offset`."""

    entry: int
    offset: int
    start: int
    end: int


class _Trace(NamedTuple):
    """How the last write left a part, to tell whether another program has changed it since."""

    version: tuple[int, int, int] | None = None
    filled: int = 0
    """A cut during a write shows in no version, but the part then takes less room than this."""

    def fits(self, status: os.stat_result) -> bool:
        room = 512 * getattr(status, "st_blocks", self.filled)
        return version_of(status) == self.version and room >= self.filled


@dataclass(slots=True)
class _Hashing:
    hasher: blake3 = field(default_factory=blake3)
    end: int = 0
    early: Ranges = field(default_factory=Ranges)
    """Bytes that were written before their turn."""

    def update(self, data: bytes | memoryview) -> None:
        self.hasher.update(data)
        self.end += len(data)

    def catch_up(self, file: BinaryIO) -> None:
        """A little at a time, since the next block waits to be written."""
        end, _ = self.early.first_gap(self.end, sys.maxsize)
        end = min(end, self.end + _CAUGHT_UP_AT_ONCE)
        file.seek(self.end)
        while self.end < end and (data := file.read(min(_STEP, end - self.end))):
            self.update(data)
        self.early.remove(0, self.end)

    def finish(self, path: str, stop: threading.Event) -> str:
        with open(path, "rb", buffering=0) as file:
            file.seek(self.end)
            feed(self.hasher, file, sys.maxsize, stop)
        return self.hasher.hexdigest()


class Parts:
    """Bytes that come in order are hashed in passing. Others are read back in their turn.

    A part that another program has touched is read back whole.
    """

    def __init__(self, state: SavedState) -> None:
        self.state = state
        self._hashing: dict[int, _Hashing] = {}
        self._digests: dict[int, tuple[int, str]] = {}  # of files that ended within a block
        self._faults: dict[int, OSError] = {}  # that spoil one file, and no other
        self._traces: dict[int, _Trace] = {}

    def write(self, source: Bytes, span: tuple[int, int], slices: list[Slice]) -> None:
        """Write a decoded block, which holds the bytes `span` of the broadcast."""
        for piece in slices:
            try:
                self._write(piece, source)
            except OSError as error:
                if error.errno != errno.EFBIG:
                    raise
                self._faults[piece.entry] = error.with_traceback(None)
            hashing = self._hashing.get(piece.entry)
            if piece.end < source.size and hashing and not hashing.early:
                self._digests[piece.entry] = hashing.end, hashing.hasher.hexdigest()
                del self._hashing[piece.entry]
        self.state.note_written(*span)

    def sync_early(self, index: int) -> None:
        """Have the disk empty its own cache now, so that the last sync is short.

        The system reports a failure to write only once, so `verify` repeats it.
        """
        try:
            with contextlib.suppress(FileNotFoundError):
                sync(self.state.part(index))
        except OSError as error:
            self._faults[index] = error.with_traceback(None)

    def verify(self, index: int, entry: Entry, stop: threading.Event) -> bool:
        """Is the part the file? If so, it gets the file's time and mode."""
        path = self.state.part(index)
        hashed, digest = self._digests.pop(index, (-1, ""))
        hashing, trace = self._hashing.pop(index, None), self._traces.pop(index, _Trace())
        if fault := self._faults.pop(index, None):
            Path(path).unlink(missing_ok=True)
            raise fault
        if entry.size == 0:
            Path(path).touch()
        try:
            status = os.stat(path)
        except FileNotFoundError:
            return False
        if not trace.fits(status):
            hashed, hashing = -1, None
        if status.st_size > entry.size:  # a pipe's padding
            os.truncate(path, entry.size)
        size = min(status.st_size, entry.size)
        if hashed != size:
            digest = (hashing if hashing and hashing.end <= size else _Hashing()).finish(path, stop)
        if digest != entry.blake3:
            os.unlink(path)
            return False
        copy_attributes(path, entry.mtime_ns, entry.executable)
        return True

    def _write(self, piece: Slice, source: Bytes) -> None:
        index, offset, end = piece.entry, piece.offset, piece.offset + piece.end - piece.start
        self._digests.pop(index, None)
        hashing = self._hashing.pop(index, None) or _Hashing()
        trace = self._traces.pop(index, _Trace())
        flags = os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0)
        with open(os.open(self.state.part(index), flags, 0o666), "r+b") as file:
            before = os.fstat(file.fileno())
            if hashing.end > offset or not trace.fits(before):
                hashing, trace = _Hashing(), _Trace()
            is_next, filled = hashing.end == offset, trace.filled
            file.seek(offset)
            for start in range(piece.start, piece.end, _STEP):
                data = _bytes_of(source, start, min(start + _STEP, piece.end))
                filled += write_sparsely(file, data, before.st_size)
                if is_next:
                    hashing.update(data)
            if file.seek(0, os.SEEK_END) < end:
                file.truncate(end)
            file.flush()
            self._traces[index] = _Trace(version_of(os.fstat(file.fileno())), filled)
            if not is_next:
                hashing.early.add(offset, end)
            if hashing.early:
                hashing.catch_up(file)
            if end - offset > _STEP:
                is_far_ahead = end - hashing.end > _WRITE_BACK_WINDOW
                _write_back(file, end if is_far_ahead else hashing.end)
        self._hashing[index] = hashing


def _write_back(file: BinaryIO, end: int) -> None:
    """Start now, so that the last fsync has little left to do.

    This also frees the pages of earlier blocks, so that a large file does not flush the cache.
    """
    if hasattr(os, "posix_fadvise"):
        start = max(0, end - _WRITE_BACK_WINDOW)
        os.posix_fadvise(file.fileno(), start, end - start, os.POSIX_FADV_DONTNEED)


def _bytes_of(rows: Bytes, start: int, end: int) -> memoryview:
    """The bytes `start:end` of rows laid end to end. A decoder's rows have gaps between them."""
    width = rows.shape[1]
    first, skip = divmod(start, width)
    some = np.ascontiguousarray(rows[first : ceil_div(end, width)])
    return some.reshape(-1).data[skip : skip + end - start]
