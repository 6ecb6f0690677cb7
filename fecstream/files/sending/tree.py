"""Files and folders to send: listed and hashed first, then read as one run of bytes."""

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
from fecstream.files.config import SendFilesConfig
from fecstream.files.hashing import hash_start
from fecstream.files.layout import Layout
from fecstream.files.manifest import Entry, Manifest, raw_name_of
from fecstream.files.names import MAX_NAME, as_unicode, check_name
from fecstream.files.reports import TransferError
from fecstream.files.sending.sources import Sources, open_file, stamp_of
from fecstream.packets import Bytes

log = logging.getLogger(__name__)


class _Found(NamedTuple):
    name: str
    """As it travels."""
    local_name: str
    path: str


class Tree:
    """A file that cannot be read is announced as missing, and the others go all the same."""

    def __init__(
        self, roots: Sequence[tuple[str, Path]], config: SendFilesConfig, stop: threading.Event
    ):
        self.skipped: list[Path] = []
        self.missing: dict[str, str] = {}
        """The paths that could not be sent in some pass, each with the reason."""
        self._stop = stop
        self._entries: list[Entry] = []
        self._paths: list[str] = []
        self._stamps: list[int] = []
        self._walk(roots)
        if not self._entries:
            raise ArgumentError("nothing to send: only files and folders can be sent")
        self.layout = Layout.of(sum(entry.size for entry in self._entries), config)
        self.manifest = Manifest(self._entries, self.layout.symbol_size, config.outage)
        self._file_count = sum(entry.kind == "file" for entry in self._entries)
        self._sources = Sources(self.manifest, self._paths, self._stamps, self.missing, stop)

    def read(self, offset: int, into: Bytes) -> None:
        """Fill `into` from `offset` on, with zeros for lost files and after the last one.

        Once every file is lost it raises `TransferError`, unless a loop can wait for their return.
        """
        offsets, end = self.manifest.offsets, min(offset + len(into), self.manifest.size)
        into[max(0, end - offset) :] = 0
        for index in self.manifest.entries_within(offset, end):
            first, last = max(offset, offsets[index]), min(end, offsets[index + 1])
            if first < last:
                piece = into[first - offset : last - offset]
                self._sources.read(index, first - offsets[index], piece)
        if len(self.missing) == self._file_count and not self.layout.config.loop:
            raise TransferError("cannot send {}: {}".format(*next(iter(self.missing.items()))))

    def release(self, end: int) -> None:
        """The bytes before `end` have been read for now: bring `missing` up to date on them."""
        self._sources.review(end)

    def close(self) -> None:
        self._sources.close()

    def _walk(self, roots: Sequence[tuple[str, Path]]) -> None:
        names = _unicode_names([check_name(name) for name, _ in roots])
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
        if self.missing and len(self.missing) == len(self._entries):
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
            children = _unicode_names(sorted(os.listdir(path), reverse=True))
            self._add(found, Entry(name, "folder", mtime_ns=status.st_mtime_ns))
            return [
                _Found(f"{name}/{spelled}", f"{local_name}/{child}", os.path.join(path, child))
                for child, spelled in children.items()
            ]
        if stat.S_ISREG(status.st_mode):
            with open_file(path) as file:  # a size of 0 may be a pretence, as under /proc
                size, digest = hash_start(file, status.st_size or sys.maxsize, self._stop)
            executable = bool(status.st_mode & stat.S_IXUSR)
            entry = Entry(name, "file", size, status.st_mtime_ns, executable, digest)
            self._add(found, entry, stamp_of(status))
        else:
            what = "a link" if stat.S_ISLNK(status.st_mode) else "a special file"
            log.warning("skipping %s: it is %s", path, what)
            self.skipped.append(Path(path))
        return []

    def _add(self, found: _Found, entry: Entry, stamp: int = 0) -> None:
        if found.local_name != found.name:
            entry = dataclasses.replace(entry, raw_name=raw_name_of(found.local_name))
        self._entries.append(entry)
        self._paths.append(found.path)
        self._stamps.append(stamp)

    def _add_missing(self, found: _Found, reason: str) -> None:
        self.missing[found.path] = reason
        self._add(found, Entry.unreadable(found.name, reason))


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


def _unicode_names(siblings: list[str]) -> dict[str, str]:
    """For each name, one that is valid Unicode and that no other has."""
    names, taken = {}, set(siblings)
    for name in siblings:
        spelled = as_unicode(name)
        while spelled != name and spelled in taken:
            spelled += "%"
        names[name] = spelled
        taken.add(spelled)
    return names
