"""The hash of a file on disk."""

import errno
import threading
from pathlib import Path

from blake3 import blake3


def hash_file(path: Path | str, stop: threading.Event) -> str:
    """BLAKE3, in hex. Not by mmap, under which a file that shrinks would kill the process."""
    hasher = blake3()
    with open(path, "rb", buffering=0) as file:
        while data := file.read(2**18):
            if stop.is_set():
                raise InterruptedError(errno.EINTR, "the transfer was stopped")
            hasher.update(data)
    return hasher.hexdigest()
