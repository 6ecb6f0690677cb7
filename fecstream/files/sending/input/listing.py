"""Files and folders to send, listed and hashed."""

import contextlib
import dataclasses
import logging
import os
import stat
import sys
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from blake3 import blake3

from fecstream.errors import ArgumentError
from fecstream.files.hashing import hash_start
from fecstream.files.manifest import Entry, raw_name_of
from fecstream.files.names import MAX_NAME, as_unicode, check_name
from fecstream.files.numbering import Numbering
from fecstream.files.sending.input.sources import device_size, is_in_use, open_file, stamp_of

log = logging.getLogger(__name__)


class _Found(NamedTuple):
    name: str
    """As it travels."""
    local_name: str
    path: str


class Listing:
    """A file that cannot be read is listed as missing, and the others go all the same."""

    def __init__(self, stop: threading.Event) -> None:
        self.entries: list[Entry] = []
        self.paths: list[str] = []
        self.stamps: list[int] = []
        self.skipped: list[Path] = []
        self.missing: dict[str, str] = {}
        """The paths that could not be sent in some pass, each with the reason."""
        self.numbering: Numbering | None = None
        self._stop = stop

    def walk(self, roots: Sequence[tuple[str, Path]]) -> None:
        names = unicode_names([check_name(name) for name, _ in roots])
        named = [_Found(names[name], name, str(path)) for name, path in roots]
        for root in named:
            try:
                with contextlib.suppress(PermissionError):
                    os.lstat(root.path)
            except OSError as error:  # a slip of the user's, so nothing is sent
                raise ArgumentError(f"cannot read {root.path}: {error.strerror}") from None
        pending = named[::-1]
        while pending:
            found = pending.pop()
            try:
                pending += self._visit(found)
            except InterruptedError:
                raise
            except OSError as error:
                self._add_missing(found, error.strerror or str(error))
        if not self.entries:
            raise ArgumentError("nothing to send: only files and folders can be sent")
        if self.missing and len(self.missing) == len(self.entries):
            raise ArgumentError("cannot read {}: {}".format(*next(iter(self.missing.items()))))
        for path, reason in self.missing.items():
            log.warning("cannot send %s: %s", path, reason)

    def _visit(self, found: _Found) -> list[_Found]:
        """Returns what is in it, last first."""
        name, local_name, path = found
        if len(name.encode()) > MAX_NAME:
            stand_in = f"{name[:200]}...{blake3(name.encode()).hexdigest(8)}"
            self._add_missing(_Found(stand_in, stand_in, path), "its name is too long")
            return []
        # A link that the user names is followed; one that is found in a folder is not.
        status = os.stat(path, follow_symlinks="/" not in name)
        if stat.S_ISDIR(status.st_mode):
            children = unicode_names(sorted(os.listdir(path), reverse=True))
            self._add(found, Entry(name, "folder", mtime_ns=status.st_mtime_ns))
            return [
                _Found(f"{name}/{spelled}", f"{local_name}/{child}", os.path.join(path, child))
                for child, spelled in children.items()
            ]
        if stat.S_ISREG(status.st_mode):
            self._add(found, hash_entry(name, path, status, self._stop), stamp_of(status))
        elif "/" not in name and (size := device_size(path)):
            if is_in_use(path):
                log.warning(
                    "%s is mounted or in use: if it changes, no receiver can verify it", path
                )
            log.info("reading %s once to hash it", path)
            self._add(found, hash_entry(name, path, status, self._stop, size), stamp_of(status))
        else:
            what = "a link" if stat.S_ISLNK(status.st_mode) else "a special file"
            log.warning("skipping %s: it is %s", path, what)
            self.skipped.append(Path(path))
        return []

    def add(self, entry: Entry, local_name: str, path: str, stamp: int) -> None:
        if local_name != entry.name:
            entry = dataclasses.replace(entry, raw_name=raw_name_of(local_name))
        self.entries.append(entry)
        self.paths.append(path)
        self.stamps.append(stamp)

    def _add(self, found: _Found, entry: Entry, stamp: int = 0) -> None:
        self.add(entry, found.local_name, found.path, stamp)

    def _add_missing(self, found: _Found, reason: str) -> None:
        self.missing[found.path] = reason
        self._add(found, Entry.unreadable(found.name, reason))


def hash_entry(
    name: str, path: str, status: os.stat_result, stop: threading.Event, size: int = 0
) -> Entry:
    """A device needs its `size`."""
    with open_file(path) as file:  # a size of 0 may be a pretence, as under /proc
        size, digest = hash_start(file, size or status.st_size or sys.maxsize, stop)
    return Entry(
        name, "file", size, status.st_mtime_ns, bool(status.st_mode & stat.S_IXUSR), digest
    )


def name_roots(paths: Sequence[str | os.PathLike[str]]) -> list[tuple[str, Path]]:
    """Each path with the name under which it arrives: its last part."""
    roots: dict[str, Path] = {}
    for path in paths:
        name = os.path.basename(os.path.abspath(path))
        if not name or not os.fspath(path) or "\0" in os.fspath(path):
            raise ArgumentError(f"{os.fspath(path)!r} has no name to arrive under")
        if name in roots:
            raise ArgumentError(f"{roots[name]} and {path} would both arrive as {name}")
        roots[name] = Path(path)
    return list(roots.items())


def unicode_names(siblings: list[str]) -> dict[str, str]:
    """For each name, one that is valid Unicode and that no other has."""
    names, taken = {}, set(siblings)
    for name in siblings:
        spelled = as_unicode(name)
        while spelled != name and spelled in taken:
            spelled += "%"
        names[name] = spelled
        taken.add(spelled)
    return names
