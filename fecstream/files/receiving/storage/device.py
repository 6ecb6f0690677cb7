"""A block device that a disk image is written to."""

import errno
import io
import os
import stat
import tempfile
import threading
from pathlib import Path

from fecstream.errors import ArgumentError
from fecstream.files.hashing import hash_start


class Device:
    """It is held exclusively, so the system lets nobody mount it meanwhile."""

    def __init__(self, path: Path, overwrite: bool) -> None:
        if not overwrite:
            raise ArgumentError(f"{path} is a device: add --overwrite to replace what it holds")
        try:
            # Linux refuses O_EXCL if it or a partition is mounted, swap, or under LVM or RAID.
            self._file = io.FileIO(os.open(path, os.O_RDWR | os.O_EXCL), "r+")
        except OSError as error:
            busy = "it, or a partition of it, is mounted or in use"
            reason = busy if error.errno == errno.EBUSY else error.strerror
            raise ArgumentError(f"cannot write to {path}: {reason}") from None
        self.path, self.size = path, self._file.seek(0, os.SEEK_END)
        self.is_touched = self.is_verified = False
        number = os.fstat(self._file.fileno()).st_rdev
        self._number = f"{os.major(number)}:{os.minor(number)}"
        read_only = Path("/sys/dev/block", self._number, "ro")
        if read_only.exists() and read_only.read_text().strip() == "1":
            self.close()
            raise ArgumentError(f"cannot write to {path}: it is read-only")

    @property
    def is_incomplete(self) -> bool:
        return self.is_touched and not self.is_verified

    def own_folder(self, parent: Path | None) -> Path:
        """For the receiver's books. It is the same after a restart, and private."""
        name = f"fecstream-{os.getuid()}-device-{self._number.replace(':', '-')}"
        folder = (parent or Path(tempfile.gettempdir())) / name
        try:
            folder.mkdir(0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise ArgumentError(f"cannot write to {folder}: {error.strerror}") from None
        if folder.is_symlink() or folder.stat().st_uid != os.getuid():
            raise ArgumentError(f"{folder} belongs to someone else: choose another --spool-dir")
        return folder

    def write(self, offset: int, data: memoryview) -> None:
        self.is_touched = True
        while data:
            count = os.pwrite(self._file.fileno(), data, offset)
            offset, data = offset + count, data[count:]

    def read(self, offset: int, size: int) -> bytes:
        return os.pread(self._file.fileno(), size, offset)

    def read_back(self, size: int, stop: threading.Event) -> str:
        """The hash of its first bytes, from the medium and not from the cache."""
        os.fsync(self._file.fileno())
        if hasattr(os, "posix_fadvise"):
            os.posix_fadvise(self._file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        return hash_start(self._file, size, stop)[1]

    def close(self) -> None:
        self._file.close()


def names_device(path: Path) -> bool:
    """A mistyped device is refused, and not made a folder."""
    try:
        return stat.S_ISBLK(path.stat().st_mode)
    except (OSError, ValueError):
        if os.path.dirname(os.path.abspath(path)) == "/dev":
            raise ArgumentError(f"there is no device {path}") from None
        return False
