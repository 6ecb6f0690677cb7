"""The hash of a file on disk. Not by mmap, under which a file that shrinks kills the process."""

import errno
import io
import sys
import threading
from pathlib import Path

from blake3 import blake3


def hash_file(path: Path | str, stop: threading.Event) -> str:
    """BLAKE3, in hex."""
    with open(path, "rb", buffering=0) as file:
        return hash_start(file, sys.maxsize, stop)[1]


def hash_start(file: io.FileIO, most: int, stop: threading.Event) -> tuple[int, str]:
    """The size and the hash of a file's first bytes, up to `most`."""
    hasher = blake3()
    file.seek(0)
    return feed(hasher, file, most, stop), hasher.hexdigest()


def feed(hasher: blake3, file: io.FileIO, most: int, stop: threading.Event) -> int:
    """Hash up to `most` bytes from where the file stands. Returns their number."""
    size = 0
    while size < most and (data := file.read(min(2**18, most - size))):
        if stop.is_set():
            raise InterruptedError(errno.EINTR, "the transfer was stopped")
        hasher.update(data)
        size += len(data)
    return size
