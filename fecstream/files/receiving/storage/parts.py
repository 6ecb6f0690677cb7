"""The unfinished files of one broadcast, on disk."""

import contextlib
import errno
import itertools
import os
import sys
import threading
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from blake3 import blake3

from fecstream.files.hashing import hash_file
from fecstream.files.layout import ceil_div
from fecstream.files.manifest import Entry
from fecstream.files.ranges import Ranges
from fecstream.files.receiving.storage.state import SavedState
from fecstream.packets import Bytes

_STEP = 2**18  # gathered, written and hashed while still in the cache
_WRITE_BACK_WINDOW = 2**27
_ZEROS = bytes(2**14)  # the shortest hole


class Slice(NamedTuple):
    """The bytes `start:end` of a block belong in file number `entry`, at `offset`."""

    entry: int
    offset: int
    start: int
    end: int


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
        end, _ = self.early.first_gap(self.end, sys.maxsize)
        file.seek(self.end)
        while self.end < end and (data := file.read(min(_STEP, end - self.end))):
            self.update(data)
        self.early.remove(0, self.end)


class Parts:
    """Bytes that come about in order are hashed in passing; any others, when the file is whole."""

    def __init__(self, state: SavedState) -> None:
        self.state = state
        self._hashing: dict[int, _Hashing] = {}
        self._digests: dict[int, tuple[int, str]] = {}  # of files that ended within a block
        self._too_large: set[int] = set()  # for the file system

    def write(self, source: Bytes, span: tuple[int, int], slices: list[Slice]) -> None:
        """Write a decoded block, which holds the bytes `span` of the broadcast."""
        for piece in slices:
            try:
                self._write(piece, source)
            except OSError as error:
                if error.errno != errno.EFBIG:
                    raise
                self._too_large.add(piece.entry)
            hashing = self._hashing.get(piece.entry)
            if piece.end < source.size and hashing and not hashing.early:
                self._digests[piece.entry] = hashing.end, hashing.hasher.hexdigest()
                del self._hashing[piece.entry]
        self.state.note_written(*span)

    def verify(self, index: int, entry: Entry, stop: threading.Event) -> bool:
        """Is the part the file? If so, it gets the file's time and mode."""
        path = self.state.part(index)
        hashed, digest = self._digests.pop(index, (-1, ""))
        if hashing := self._hashing.pop(index, None):
            hashed, digest = hashing.end, hashing.hasher.hexdigest()
        if index in self._too_large:
            Path(path).unlink(missing_ok=True)
            raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))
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
        copy_attributes(path, entry.mtime_ns, entry.executable)
        return True

    def _write(self, piece: Slice, source: Bytes) -> None:
        index, offset, end = piece.entry, piece.offset, piece.offset + piece.end - piece.start
        self._digests.pop(index, None)
        hashing = self._hashing.pop(index, None) or _Hashing()
        flags = os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0)
        with open(os.open(self.state.part(index), flags, 0o666), "r+b") as file:
            old_size = file.seek(0, os.SEEK_END)  # shorter than what is hashed, if it was removed
            is_next = hashing.end == offset <= old_size
            is_early = hashing.end <= old_size and 0 < offset - hashing.end <= _WRITE_BACK_WINDOW
            file.seek(offset)
            for start in range(piece.start, piece.end, _STEP):
                data = _bytes_of(source, start, min(start + _STEP, piece.end))
                write_sparsely(file, data, old_size)
                if is_next:
                    hashing.update(data)
            if file.seek(0, os.SEEK_END) < end:
                file.truncate(end)
            if is_next and hashing.early:
                hashing.catch_up(file)
            if is_early:
                hashing.early.add(offset, end)
            elif end - offset > _STEP:
                _write_back(file, hashing.end if is_next else end)
        if is_next or is_early:
            self._hashing[index] = hashing


def _write_back(file: BinaryIO, end: int) -> None:
    """Start now, so that the last fsync has little left to do.

    This also frees the pages of earlier blocks, so that a large file does not flush the cache.
    """
    if hasattr(os, "posix_fadvise"):
        start = max(0, end - _WRITE_BACK_WINDOW)
        os.posix_fadvise(file.fileno(), start, end - start, os.POSIX_FADV_DONTNEED)


def write_sparsely(file: BinaryIO, data: memoryview, old_size: int) -> None:
    """Seek over zeros. Within the file's `old_size`, only if zeros are what it holds there."""
    pieces = (data[at : at + len(_ZEROS)] for at in range(0, len(data), len(_ZEROS)))
    start = 0
    for is_zero, stretch in itertools.groupby(pieces, _ZEROS.startswith):
        size = sum(map(len, stretch))
        if not (is_zero and _skip_zeros(file, size, old_size)):
            file.write(data[start : start + size])
        start += size


def _skip_zeros(file: BinaryIO, size: int, old_size: int) -> bool:
    place = file.tell()
    old = file.read(size) if place < old_size else b""
    is_blank = old == bytes(len(old))
    file.seek(place + size * is_blank)
    return is_blank


def copy_attributes(path: str, mtime_ns: int, executable: bool) -> None:
    """As far as the file system has modes and times."""
    if executable:
        with contextlib.suppress(OSError):
            mode = os.stat(path).st_mode
            os.chmod(path, mode | (mode & 0o444) >> 2)
    with contextlib.suppress(OSError):
        os.utime(path, ns=(mtime_ns, mtime_ns))


def _bytes_of(rows: Bytes, start: int, end: int) -> memoryview:
    """The bytes `start:end` of rows laid end to end. A decoder's rows have gaps between them."""
    width = rows.shape[1]
    first, skip = divmod(start, width)
    some = np.ascontiguousarray(rows[first : ceil_div(end, width)])
    return some.reshape(-1).data[skip : skip + end - start]
