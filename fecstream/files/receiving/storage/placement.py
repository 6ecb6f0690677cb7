"""Giving verified files their names in the output folder.

No link is ever followed and nothing is lost: whatever is in the way stays, and the newcomer
takes the name NAME.new-1, or a later one. A name that the disk refuses is spelled with %XX.
"""

import contextlib
import errno
import functools
import itertools
import logging
import os
import stat
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar

from fecstream.files.hashing import hash_file
from fecstream.files.manifest import Entry, Manifest
from fecstream.files.names import bytes_of, folded, portable
from fecstream.files.receiving.storage.device import Device
from fecstream.files.receiving.storage.disk import sync
from fecstream.files.receiving.storage.moving import Mover
from fecstream.files.reports import ReceivedFile

log = logging.getLogger(__name__)

Result = TypeVar("Result")

_RENAMED = "%r cannot have its name here, which is taken or not allowed: see %r"
_LONGEST_STEM = 230  # bytes: leaves room for a suffix within the usual 255
_RECENT_COPIES = 3
_BAD_NAME = {errno.EINVAL, errno.EILSEQ, errno.ENOENT, errno.EPERM}  # drivers do not agree
_IS_WINDOWS = os.name == "nt"  # where a bad name may succeed, and mean something else


class OutputFolder(NamedTuple):
    path: Path
    overwrite: bool
    stop: threading.Event
    """Set, it cuts long work short. A later receiver will finish that."""
    keeps_duplicates: bool = False
    """Does a file get a copy of its own, even if the same is there already?"""
    device: Device | None = None
    """If set, the one file goes there, and `path` has only the books."""


class _Candidate(NamedTuple):
    path: str
    status: os.stat_result | None
    is_first_choice: bool = False


class Placement:
    """Serves one batch of files: it remembers the folders that it has checked."""

    def __init__(self, out: OutputFolder, manifest: Manifest) -> None:
        self._manifest, self._out, self._mover = manifest, out, Mover()
        self._folders = {"": str(out.path)}

    def place(self, part: str, entry: Entry) -> ReceivedFile:
        return self._in_some_spelling(entry.local_name, functools.partial(self._place, part, entry))

    def place_superseded(self, part: str, entry: Entry) -> ReceivedFile:
        """A later version came first. This one is dropped as if overwritten, or else NAME.old-N."""
        if self._out.overwrite:
            os.unlink(part)
            path = Path(self._own_path(entry.local_name))
            return ReceivedFile(entry.name, path, entry.size, str(entry.blake3), "superseded")
        if found := self.find(entry):
            os.unlink(part)
            return found
        parent, _, last = entry.local_name.rpartition("/")
        stem = os.path.join(self.folder(parent), stem_of(portable(last)))
        free = end_of_run(lambda number: os.path.lexists(f"{stem}.old-{number}"))
        self._mover.move(part, f"{stem}.old-{free}")
        return self._result(entry, f"{stem}.old-{free}", is_new=True)

    def find(self, entry: Entry) -> ReceivedFile | None:
        """The file, if it has been placed before."""
        for spelling in _spellings(entry.local_name):
            with contextlib.suppress(OSError):
                for path, status, _ in self._candidates(entry.local_name, spelling):
                    if status and self._is_same(path, status, entry):
                        return self._result(entry, path, is_new=False)
        return None

    def folder(self, name: str) -> str:
        """The real folder that stands for `name`, made if need be."""
        if name not in self._folders:
            for known in itertools.accumulate(name.split("/"), "{}/{}".format):
                if known not in self._folders:
                    make = functools.partial(self._make_folder, known)
                    self._folders[known] = self._in_some_spelling(known, make)
        return self._folders[name]

    def sync(self) -> None:
        """Make the new names durable, where the system has a way."""
        for folder in self._folders.values():
            with contextlib.suppress(OSError):
                sync(folder, os.O_RDONLY)

    def _in_some_spelling(self, name: str, use: Callable[[Iterator[_Candidate]], Result]) -> Result:
        *preferred, last = _spellings(name)
        for spelling in preferred:
            try:
                return use(self._candidates(name, spelling))
            except OSError as error:
                if error.errno not in _BAD_NAME:
                    raise
        return use(self._candidates(name, last))

    def _place(self, part: str, entry: Entry, candidates: Iterator[_Candidate]) -> ReceivedFile:
        for path, status, is_first_choice in candidates:
            if status is None or (is_first_choice and self._may_replace(path, status, entry)):
                self._mover.move(part, path)
                return self._result(entry, path, is_new=True)
            if not self._out.keeps_duplicates and self._is_same(path, status, entry):
                os.unlink(part)
                return self._result(entry, path, is_new=False)
        raise FileExistsError(errno.EEXIST, "another program took its name")

    def _make_folder(self, name: str, candidates: Iterator[_Candidate]) -> str:
        for path, status, _ in candidates:
            if status is None:
                os.mkdir(path)
                if path != self._own_path(name):
                    log.warning(_RENAMED, name, path)
            if status is None or _is_plain_folder(status):
                return path
        raise FileExistsError(errno.EEXIST, "another program took its name")

    def _candidates(self, name: str, spelling: str) -> Iterator[_Candidate]:
        """The name itself, its latest few copies, and a name that is free."""
        parent = name[: name.rfind("/") + 1]
        folder = self.folder(parent[:-1])
        yield _Candidate(path := os.path.join(folder, spelling), _status(path), True)
        stem = stem_of(spelling)

        def is_promised(number: int) -> bool:
            return folded(f"{parent}{stem}.new-{number}") in self._manifest.by_folded_name

        def copy(number: int) -> _Candidate:
            return _Candidate(path := os.path.join(folder, f"{stem}.new-{number}"), _status(path))

        free = end_of_run(lambda number: is_promised(number) or bool(copy(number).status))
        recent = map(copy, itertools.filterfalse(is_promised, range(free - 1, 0, -1)))
        yield from (each for each in itertools.islice(recent, _RECENT_COPIES) if each.status)
        yield copy(free)

    def _may_replace(self, path: str, status: os.stat_result, entry: Entry) -> bool:
        """Never a file of this very broadcast, on a disk that takes two names for one.

        That is told by content, which outlasts a restart, and needs no trust in inode numbers.
        """
        if not self._out.overwrite or stat.S_ISDIR(status.st_mode):
            return False
        folder, last = os.path.split(path)
        if "~" in last and last not in os.listdir(folder):  # the short form of some long name
            return False
        return not any(
            twin is not entry and self._is_same(path, status, twin) and self._leads_to(twin, path)
            for twin in self._manifest.by_folded_name[folded(entry.local_name)]
        )

    def _leads_to(self, twin: Entry, path: str) -> bool:
        """Might its name be another way to `path`? Not if the disk lists the two apart."""
        folder, parts = self._folders[""], twin.local_name.split("/")
        for ours, theirs in zip(Path(path).relative_to(folder).parts, parts, strict=True):
            if ours not in (theirs, portable(theirs)):
                is_there = os.path.lexists(os.path.join(folder, theirs))
                return is_there and not {ours, theirs} <= set(os.listdir(folder))
            folder = os.path.join(folder, ours)
        return True

    def _is_same(self, path: str, status: os.stat_result, entry: Entry) -> bool:
        if not stat.S_ISREG(status.st_mode) or status.st_size != entry.size:
            return False
        try:
            return hash_file(path, self._out.stop) == entry.blake3
        except PermissionError:
            return False

    def _own_path(self, name: str) -> str:
        return os.path.join(self._folders[""], *name.split("/"))

    def _result(self, entry: Entry, path: str, is_new: bool) -> ReceivedFile:
        assert entry.blake3 is not None
        if path != self._own_path(entry.local_name):
            log.warning(_RENAMED, entry.name, path)
            return ReceivedFile(entry.name, Path(path), entry.size, entry.blake3, "renamed")
        return ReceivedFile(
            entry.name, Path(path), entry.size, entry.blake3, "written" if is_new else "unchanged"
        )


def _spellings(name: str) -> list[str]:
    """Of its last part, the best first."""
    last = name.rpartition("/")[2]
    safe = portable(last)
    return [safe] if _IS_WINDOWS or safe == last else [last, safe]


def stem_of(name: str) -> str:
    """Short enough to take a suffix."""
    return bytes_of(name)[:_LONGEST_STEM].decode(errors="ignore")


def end_of_run(is_taken: Callable[[int], bool]) -> int:
    """A free number that is 1 or follows a taken one, found by doubling and then halving."""
    taken, free = 0, 1
    while is_taken(free):
        taken, free = free, 2 * free
    while free - taken > 1:
        middle = (taken + free) // 2
        taken, free = (middle, free) if is_taken(middle) else (taken, middle)
    return free


def _status(path: str) -> os.stat_result | None:
    try:
        return os.lstat(path)
    except FileNotFoundError:
        return None


def _is_plain_folder(status: os.stat_result) -> bool:
    is_junction = getattr(status, "st_reparse_tag", 0) != 0
    return stat.S_ISDIR(status.st_mode) and not is_junction
