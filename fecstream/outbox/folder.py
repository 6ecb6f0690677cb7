"""The watched folder: which of its files count, and whether one is still being written."""

import contextlib
import errno
import logging
import os
import signal
import stat
import sys
from collections.abc import Generator
from pathlib import Path

from fecstream.errors import ArgumentError
from fecstream.wording import name_options

log = logging.getLogger(__name__)

_MOST_COMPLAINTS = 4096
_SHARED_DISKS = ("nfs", "cifs", "smb", "fuse", "9p", "virtiofs", "vboxsf", "ceph", "lustre", "afs")


class Folder:
    """Names are relative to it, and parted by `/`."""

    def __init__(self, path: Path, move_to: Path | None, record: Path) -> None:
        self.path = path
        self._root = os.path.join(path, "")
        self._done = self._name_within(move_to) if move_to else None
        if self._done == ".":
            raise ArgumentError(name_options("`move_to` is the outbox itself"))
        own = self._name_within(record)
        self._own = {f"{own}{end}" for end in ("", "-wal", "-shm", "-journal") if own}
        self._complaints: set[str] = set()
        self._is_gone = False
        self.is_local = _is_local(path)
        """If not, other machines may write to it unseen by this one's kernel."""

    def path_of(self, name: str) -> str:
        return self._root + name

    def name_of(self, path: str) -> str | None:
        """None for what is passed over."""
        name = path.removeprefix(self._root).replace(os.sep, "/")
        if not path.startswith(self._root) or name in self._own:
            return None
        is_staged = any(part.startswith(".") or part.endswith(".part") for part in name.split("/"))
        is_done = self._done and f"{name}/".startswith(f"{self._done}/")
        return None if is_staged or is_done else name

    def is_there(self) -> bool:
        was_gone, self._is_gone = self._is_gone, not os.path.isdir(self.path)
        if self._is_gone and not was_gone:
            log.warning("%s is gone: waiting for it to come back", self.path)
        elif was_gone and not self._is_gone:
            self.is_local = _is_local(self.path)
            log.info("%s is back", self.path)
        return not self._is_gone

    def walk(self, start: str = "") -> Generator[str, None, None]:
        """The names of the files in and below `start`, listed as they are asked for."""
        pending = [start]
        while pending:
            try:
                with os.scandir(self.path_of(folder := pending.pop())) as entries:
                    for entry in entries:
                        if not (name := self.name_of(entry.path)):
                            continue
                        if entry.is_dir(follow_symlinks=False):
                            pending.append(name)
                        else:
                            yield name
            except (FileNotFoundError, NotADirectoryError):
                pass
            except OSError as error:
                self._complain(folder, str(error.strerror))

    def status(self, name: str) -> os.stat_result | None:
        """None unless it is a file or a folder. Links are never followed."""
        if self.is_behind_link(name):
            return None
        try:
            status = os.lstat(self.path_of(name))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            self._complain(name, str(error.strerror))
            return None
        if stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode):
            return status
        self._complain(name, "it is a link or a special file")
        return None

    def is_behind_link(self, name: str) -> bool:
        """Events come through linked folders too, and a folder may be replaced by a link."""
        while name := name.rpartition("/")[0]:
            if os.path.islink(self.path_of(name)):
                return True
        return False

    def is_open_for_writing(self, name: str) -> bool:
        """Linux tells the file's owner, by refusing a lease. Elsewhere the answer is no."""
        if sys.platform != "linux" or not self.is_local:
            return False
        import fcntl

        try:
            descriptor = os.open(self.path_of(name), os.O_RDONLY | os.O_NONBLOCK)
            try:
                # A writer that comes just now raises a signal, and the usual one would end us.
                fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
                fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
            finally:
                os.close(descriptor)
        except OSError as error:
            return error.errno == errno.EAGAIN
        return False

    def _complain(self, name: str, reason: str) -> None:
        if name not in self._complaints and len(self._complaints) < _MOST_COMPLAINTS:
            self._complaints.add(name)
            log.warning("skipping %s: %s", self.path_of(name), reason)

    def _name_within(self, other: Path) -> str | None:
        inner, outer = other.resolve(), self.path.resolve()
        return inner.relative_to(outer).as_posix() if inner.is_relative_to(outer) else None


def _is_local(path: Path) -> bool:
    with contextlib.suppress(OSError, AttributeError):  # only Linux has such a table
        device = os.stat(path).st_dev
        for line in Path("/proc/self/mountinfo").read_text(errors="replace").splitlines():
            if line.split()[2] == f"{os.major(device)}:{os.minor(device)}":
                return not line.partition(" - ")[2].startswith(_SHARED_DISKS)
    return True
