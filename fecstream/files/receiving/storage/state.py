"""What a receiver keeps on disk while a broadcast is unfinished, so that it can resume.

    OUT/.fecstream/v1-SESSION/
        lock         held by the receiver that is at work here
        manifest     as it came
        written      the byte ranges that are in the part files
        N.part       the file of entry N, with holes
        P.block      the symbols so far of the block at position P

Nothing here is trusted: whatever a crash has torn, the files' hashes catch.
"""

import contextlib
import errno
import logging
import os
import re
import shutil
import struct
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from fecstream.errors import ArgumentError
from fecstream.files.names import STATE_FOLDER
from fecstream.files.ranges import Ranges

log = logging.getLogger(__name__)

_PREFIX = "v1-"
_RANGE = struct.Struct("<QQ")
_BOOKS = 2**15  # what a broadcast's folder takes beside its files
_KEPT_FOR = 7 * 24 * 3600
_IS_WINDOWS = os.name == "nt"


class SavedState:
    """One session's folder. It is made only when there is something to put in it."""

    def __init__(self, out: Path, session: int) -> None:
        self._folder = out / STATE_FOLDER / f"{_PREFIX}{session:016x}"
        self._lock: int | None = None
        self._parent: int | None = None  # open, so that it can be found if `out` is moved
        self._moving = threading.Lock()

    @property
    def folder(self) -> Path:
        """If the output folder has been moved away, it is made again, and this is fetched back."""
        with self._moving:
            if self._parent is not None and not os.path.lexists(self._folder):
                with contextlib.suppress(OSError):  # removed: whoever uses it will find out
                    self._make_parent()
                    os.rename(self._folder.name, self._folder, src_dir_fd=self._parent)
                    moved, self._parent = self._parent, os.open(self._folder.parent, os.O_RDONLY)
                    _remove_if_empty(moved)
        return self._folder

    @property
    def is_claimed(self) -> bool:
        return self._lock is not None

    def exists(self) -> bool:
        return os.path.lexists(self.folder)

    def claim(self) -> Path:
        """Make the folder if need be, and keep other receivers out of it."""
        if self._lock is None:
            self._make_parent()
            # On Windows a private mode is an ACL, which the files would take with them.
            _make_folder(self._folder, 0o777 if _IS_WINDOWS else 0o700)
            self._lock = _lock(self.folder)
        return self.folder

    def release(self, keep: bool) -> None:
        if self._lock is None:
            return
        folder = self.folder
        for descriptor in self._lock, self._parent:
            if descriptor is not None:
                os.close(descriptor)
        self._lock = self._parent = None
        if not keep:
            shutil.rmtree(folder, ignore_errors=True)
            with contextlib.suppress(OSError):
                folder.parent.rmdir()

    def part(self, index: int) -> str:
        return os.path.join(self.folder, f"{index}.part")

    def save_manifest(self, data: bytes) -> None:
        draft = self.claim() / "manifest.new"
        if self._parent is None and not _IS_WINDOWS:  # which moves no folder that is in use
            self._parent = os.open(self._folder.parent, os.O_RDONLY)
        draft.write_bytes(data)
        draft.replace(self.folder / "manifest")

    def load_manifest(self) -> bytes | None:
        with contextlib.suppress(FileNotFoundError):
            return (self.folder / "manifest").read_bytes()
        return None

    def note_written(self, start: int, end: int) -> None:
        with (self.folder / "written").open("ab") as file:
            file.write(_RANGE.pack(start, end))

    def forget_written(self) -> None:
        (self.folder / "written").unlink(missing_ok=True)

    def load_written(self) -> Ranges:
        ranges = Ranges()
        with contextlib.suppress(FileNotFoundError), (self.folder / "written").open("r+b") as file:
            data = file.read()
            whole = file.truncate(len(data) - len(data) % _RANGE.size)
            for start, end in _RANGE.iter_unpack(data[:whole]):
                ranges.add(start, end)
        return ranges

    def _make_parent(self) -> None:
        if not (out := self._folder.parent.parent).exists():
            out.mkdir(parents=True, exist_ok=True)
            log.warning("%s was gone, and has been made again", out)
        _make_folder(self._folder.parent, 0o777)


def _make_folder(folder: Path, mode: int) -> None:
    folder.mkdir(mode, exist_ok=True)
    if folder.is_symlink():
        raise OSError(errno.ELOOP, "it is a link", str(folder))


def _remove_if_empty(state_folder: int) -> None:
    """Closes the descriptor."""
    try:
        os.rmdir(f"../{STATE_FOLDER}", dir_fd=state_folder)
    finally:
        os.close(state_folder)


def prepare(out: Path) -> None:
    """Make the output folder, and find out now if it cannot be written to."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except ValueError as error:
        raise ArgumentError(f"cannot write to {str(out)!r}: {error}") from None
    except OSError as error:
        reason = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
        raise ArgumentError(f"cannot write to {out}: {reason}") from None
    remove_abandoned(out)


def remove_abandoned(out: Path) -> None:
    """After a week of silence, nobody is likely to finish a broadcast."""
    for folder, files in _idle_folders(out):
        if time.time() - max(each.st_mtime for each in files) > _KEPT_FOR:
            shutil.rmtree(folder, ignore_errors=True)


def make_room(out: Path, needed: int) -> bool:
    """Is there room? If only the remains of other broadcasts stand in the way, they go."""
    needed += _BOOKS
    if not out.exists() or (shortfall := needed - shutil.disk_usage(out).free) <= 0:
        return True
    idle = dict(_idle_folders(out))
    if sum(each.st_size for files in idle.values() for each in files) < shortfall:
        return False
    for folder in idle:
        shutil.rmtree(folder, ignore_errors=True)
    return needed <= shutil.disk_usage(out).free


def idle_sessions(out: Path) -> list[int]:
    """Those whose state no receiver is using, the latest first."""
    idle = sorted(_idle_folders(out), key=lambda each: -max(file.st_mtime for file in each[1]))
    names = [folder.name.removeprefix(_PREFIX) for folder, _ in idle]
    return [int(name, 16) for name in names if re.fullmatch("[0-9a-f]{16}", name)]


def _idle_folders(out: Path) -> Iterator[tuple[Path, list[os.stat_result]]]:
    """The state that no receiver is using, each with the status of its files."""
    for folder in (out / STATE_FOLDER).glob(f"{_PREFIX}*"):
        if not folder.is_symlink() and not folder.parent.is_symlink():
            with contextlib.suppress(OSError):
                os.close(_lock(folder))
                yield folder, [path.lstat() for path in folder.iterdir()]


def _lock(folder: Path) -> int:
    descriptor = os.open(folder / "lock", os.O_WRONLY | os.O_CREAT, 0o600)
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        os.close(descriptor)
        raise OSError(errno.EBUSY, "another receiver is using it", str(folder)) from None
    except OSError:  # a file system without locks
        pass
    return descriptor
