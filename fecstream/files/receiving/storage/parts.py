"""The unfinished files of one broadcast, on disk."""

import contextlib
import os
import threading
from pathlib import Path
from typing import NamedTuple

import numpy as np
from blake3 import blake3

from fecstream.files.hashing import hash_file
from fecstream.files.layout import ceil_div
from fecstream.files.manifest import Entry
from fecstream.files.receiving.storage.state import SavedState
from fecstream.packets import Bytes

_STEP = 2**18  # gathered, written and hashed while still in the cache
_WRITE_BACK_WINDOW = 2**27


class Slice(NamedTuple):
    """The bytes `start:end` of a block belong in file number `entry`, at `offset`."""

    entry: int
    offset: int
    start: int
    end: int


class Parts:
    """Bytes that come in order are hashed in passing; any others, when the file is whole."""

    def __init__(self, state: SavedState) -> None:
        self.state = state
        self._hashing: dict[int, tuple[int, blake3]] = {}  # how far, and the hash so far
        self._digests: dict[int, tuple[int, str]] = {}  # of files that ended within a block

    def write(self, source: Bytes, span: tuple[int, int], slices: list[Slice]) -> None:
        """Write a decoded block, which holds the bytes `span` of the broadcast."""
        for piece in slices:
            self._write(piece, source)
            if piece.end < source.size and (hashing := self._hashing.pop(piece.entry, None)):
                self._digests[piece.entry] = (hashing[0], hashing[1].hexdigest())
        self.state.note_written(*span)

    def verify(self, index: int, entry: Entry, stop: threading.Event) -> bool:
        """Is the part the file? If so, it gets the file's time and mode."""
        path = self.state.part(index)
        hashed, digest = self._digests.pop(index, (-1, ""))
        if hashing := self._hashing.pop(index, None):
            hashed, digest = hashing[0], hashing[1].hexdigest()
        if entry.size == 0:
            Path(path).touch()
        try:
            status = os.stat(path)
        except FileNotFoundError:
            return False
        if status.st_size > entry.size:  # a pipe's padding
            os.truncate(path, entry.size)
        if (digest if hashed == entry.size else hash_file(path, stop)) != entry.blake3:
            os.unlink(path)
            return False
        with contextlib.suppress(PermissionError):  # a file system without modes or times
            if entry.executable:
                os.chmod(path, status.st_mode | (status.st_mode & 0o444) >> 2)
            os.utime(path, ns=(entry.mtime_ns, entry.mtime_ns))
        return True

    def _write(self, piece: Slice, source: Bytes) -> None:
        index, offset, length = piece.entry, piece.offset, piece.end - piece.start
        self._digests.pop(index, None)
        hashed, hasher = self._hashing.pop(index, (0, None))
        hasher = (hasher or blake3()) if hashed == offset else None
        flags = os.O_WRONLY | os.O_CREAT | getattr(os, "O_BINARY", 0)
        with open(os.open(self.state.part(index), flags, 0o666), "wb") as file:
            file.seek(offset)
            for start in range(piece.start, piece.end, _STEP):
                data = _bytes_of(source, start, min(start + _STEP, piece.end))
                file.write(data)
                if hasher:
                    hasher.update(data)
            if length > _STEP and hasattr(os, "posix_fadvise"):
                # Starts the write-back now, so that the last fsync has little left to do, and
                # frees the pages of earlier blocks, so that a large file does not flush the cache.
                earlier = max(0, offset - _WRITE_BACK_WINDOW)
                os.posix_fadvise(
                    file.fileno(), earlier, offset + length - earlier, os.POSIX_FADV_DONTNEED
                )
        if hasher:
            self._hashing[index] = (offset + length, hasher)


def _bytes_of(rows: Bytes, start: int, end: int) -> memoryview:
    """The bytes `start:end` of rows laid end to end. A decoder's rows have gaps between them."""
    width = rows.shape[1]
    first, skip = divmod(start, width)
    some = np.ascontiguousarray(rows[first : ceil_div(end, width)])
    return some.reshape(-1).data[skip : skip + end - start]
