"""Small jobs on one file: its holes, its attributes, and making it durable."""

import contextlib
import itertools
import os
from typing import BinaryIO

_ZEROS = bytes(2**14)  # the shortest hole


def version_of(status: os.stat_result) -> tuple[int, int, int]:
    """Changes when a file is written or replaced, but not when it is renamed."""
    return status.st_ino, status.st_size, status.st_mtime_ns


def write_sparsely(file: BinaryIO, data: memoryview, old_size: int) -> int:
    """Seek over zeros. Within the file's `old_size`, only if zeros are what it holds there.

    Returns the number of bytes that were not skipped.
    """
    pieces = (data[at : at + len(_ZEROS)] for at in range(0, len(data), len(_ZEROS)))
    start = written = 0
    for is_zero, stretch in itertools.groupby(pieces, _ZEROS.startswith):
        size = sum(map(len, stretch))
        if not (is_zero and _skip_zeros(file, size, old_size)):
            written += file.write(data[start : start + size])
        start += size
    return written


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


def sync(path: str, flags: int = os.O_RDWR) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
