"""Reading files that others may change meanwhile.

Only content counts. A new time, size or inode is just a reason to hash the file again: at once if
one read takes all of it, and otherwise when the pass has done with it. A file that is no longer
what the manifest says is lost, and reads as zeros. That keeps the blocks which it shares with
others the same from pass to pass, and a receiver finds the hash wrong for that file alone.
"""

import errno
import io
import logging
import os
import stat
import threading
from collections import OrderedDict

from blake3 import blake3

from fecstream.files.hashing import hash_start
from fecstream.files.manifest import Manifest
from fecstream.packets import Bytes

log = logging.getLogger(__name__)

_MOST_OPEN = 64  # the blocks of a usual span, which take turns
_CHANGED = "it changed while it was being sent"


class Sources:
    """The files of a manifest, by index. Any thread may call it."""

    def __init__(
        self,
        manifest: Manifest,
        paths: list[str],
        stamps: list[int],
        missing: dict[str, str],
        stop: threading.Event,
    ) -> None:
        self._manifest, self._paths, self._missing, self._stop = manifest, paths, missing, stop
        self._stamps = stamps  # of each file when it last matched its hash
        self._open: OrderedDict[int, io.FileIO] = OrderedDict()
        self._suspects: set[int] = set()  # the lost ones too, since they may come back
        self._lost: set[int] = set()
        self._grown: set[int] = set()
        self._reviewed = 0  # how far, in this pass
        self._lock = threading.RLock()

    def read(self, index: int, offset: int, into: Bytes) -> None:
        with self._lock:
            if index not in self._lost:
                try:
                    self._read(index, offset, into)
                except OSError as error:
                    self._lose(index, error.strerror or str(error))
            if index in self._lost:
                into[:] = 0

    def review(self, end: int) -> None:
        """Close the files that end by byte `end`, and hash the suspects among them."""
        with self._lock:
            offsets, start = self._manifest.offsets, self._reviewed * (self._reviewed < end)
            self._reviewed = end
            due = [i for i in {*self._suspects, *self._open} if start < offsets[i + 1] <= end]
            files = {index: self._open.pop(index, None) for index in sorted(due)}
        for index, file in files.items():
            if index in self._suspects:
                self._hash_again(index, file)
            elif file:
                file.close()

    def close(self) -> None:
        with self._lock:
            while self._open:
                self._open.popitem()[1].close()

    def _read(self, index: int, offset: int, into: Bytes) -> None:
        entry, file = self._manifest.entries[index], self._file(index)
        file.seek(offset)
        rest = into.data
        while rest and (count := file.readinto(rest)):
            rest = rest[count:]
        status, is_whole = os.fstat(file.fileno()), len(into) == entry.size
        if is_whole:
            self._open.pop(index).close()
        if rest:
            self._lose(index, _CHANGED)
        elif stamp_of(status) != self._stamps[index]:
            if is_whole:
                self._judge(index, blake3(into.data).hexdigest(), status)
            else:
                self._suspects.add(index)

    def _file(self, index: int) -> io.FileIO:
        if index not in self._open:
            if len(self._open) >= _MOST_OPEN:
                self._open.popitem(last=False)[1].close()
            self._open[index] = open_file(self._paths[index])
        self._open.move_to_end(index)
        return self._open[index]

    def _hash_again(self, index: int, file: io.FileIO | None) -> None:
        try:
            with file or open_file(self._paths[index]) as opened:
                status = os.fstat(opened.fileno())
                _, digest = hash_start(opened, self._manifest.entries[index].size, self._stop)
        except InterruptedError:
            return
        except OSError as error:
            self._lose(index, error.strerror or str(error))
        else:
            self._judge(index, digest, status)

    def _judge(self, index: int, digest: str, status: os.stat_result) -> None:
        entry, path = self._manifest.entries[index], self._paths[index]
        if digest != entry.blake3:
            self._lose(index, _CHANGED)
            return
        with self._lock:
            self._stamps[index] = stamp_of(status)
            if index in self._lost:
                self._lost.remove(index)
                log.info("%s is back as it was", path)
            self._suspects.discard(index)
            if status.st_size > entry.size and index not in self._grown:
                self._grown.add(index)
                log.warning("%s has grown: its first %d bytes are sent", path, entry.size)

    def _lose(self, index: int, reason: str) -> None:
        with self._lock:
            self._suspects.add(index)
            if file := self._open.pop(index, None):
                file.close()
            if index not in self._lost:
                self._lost.add(index)
                self._missing[self._paths[index]] = reason
                log.warning("cannot send %s: %s", self._paths[index], reason)


def open_file(path: str) -> io.FileIO:
    """Does not hang if a named pipe has taken the file's place."""
    no_wait = getattr(os, "O_NONBLOCK", 0)
    file = io.FileIO(path, opener=lambda name, flags: os.open(name, flags | no_wait))
    if stat.S_IFMT(os.fstat(file.fileno()).st_mode) not in (stat.S_IFREG, stat.S_IFBLK):
        file.close()
        raise OSError(errno.EINVAL, "it is no longer a file")
    return file


def device_size(path: str | os.PathLike[str]) -> int:
    """0 unless it is a block device whose size the system tells."""
    if not stat.S_ISBLK(os.stat(path).st_mode):
        return 0
    with open_file(os.fspath(path)) as device:
        return device.seek(0, os.SEEK_END)


def is_in_use(device: str) -> bool:
    """Is it mounted, or held in some such way?"""
    try:
        os.close(os.open(device, os.O_RDONLY | os.O_EXCL))
    except OSError as error:
        return error.errno == errno.EBUSY
    return False


def stamp_of(status: os.stat_result) -> int:
    """Changes with the content, and with much else. The ctime shows a write that hides itself."""
    return hash((status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))
