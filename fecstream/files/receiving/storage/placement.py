"""Giving verified files their names in the output folder.

No link is ever followed and nothing is lost: whatever is in the way stays, and the newcomer
takes the name NAME.new-1, or the next that is free.
"""

import contextlib
import itertools
import logging
import os
import stat
import threading
from collections.abc import Iterator
from pathlib import Path

from fecstream.files.hashing import hash_file
from fecstream.files.manifest import Entry, Manifest
from fecstream.files.reports import ReceivedFile

log = logging.getLogger(__name__)

_RENAMED = "something else is called %r: see %r"
_LONGEST_STEM = 230  # bytes: leaves room for a suffix within the usual 255


class Placement:
    """Serves one batch of files: it remembers the folders that it has checked."""

    def __init__(
        self, out: Path, manifest: Manifest, overwrite: bool, stop: threading.Event
    ) -> None:
        self._manifest = manifest
        self._out, self._overwrite, self._stop = str(out), overwrite, stop
        self._folders = {"": self._out}

    def place(self, part: str, entry: Entry) -> ReceivedFile:
        for path, status in self._candidates(entry.name):
            may_replace = self._overwrite and path == self._own_path(entry.name)
            if status is None or (may_replace and not stat.S_ISDIR(status.st_mode)):
                os.replace(part, path)  # onto a link, this replaces the link itself
                return self._result(entry, path, is_new=True)
            if self._is_same(path, status, entry):
                os.unlink(part)
                return self._result(entry, path, is_new=False)
        raise AssertionError("there is always another name")

    def find(self, entry: Entry) -> ReceivedFile | None:
        """The file, if it has been placed before."""
        for path, status in self._candidates(entry.name):
            if status is None:
                break
            if self._is_same(path, status, entry):
                return self._result(entry, path, is_new=False)
        return None

    def folder(self, name: str) -> str:
        """The real folder that stands for `name`, made if need be."""
        if name not in self._folders:
            for known in itertools.accumulate(name.split("/"), "{}/{}".format):
                if known not in self._folders:
                    self._folders[known] = self._make_folder(known)
        return self._folders[name]

    def sync(self) -> None:
        """Make the new names durable, where the system has a way."""
        for folder in self._folders.values():
            with contextlib.suppress(OSError):
                sync(folder, os.O_RDONLY)

    def _make_folder(self, name: str) -> str:
        for path, status in self._candidates(name):
            if status is None:
                os.mkdir(path)
                if path != self._own_path(name):
                    log.warning(_RENAMED, name, path)
            if status is None or _is_plain_folder(status):
                return path
        raise AssertionError("there is always another name")

    def _candidates(self, name: str) -> Iterator[tuple[str, os.stat_result | None]]:
        parent, _, last = name.rpartition("/")
        folder = self.folder(parent)
        stem = last.encode()[:_LONGEST_STEM].decode(errors="ignore")
        for attempt in itertools.count():
            choice = f"{stem}.new-{attempt}" if attempt else last
            if attempt and name.removesuffix(last) + choice in self._manifest.names:
                continue
            path = os.path.join(folder, choice)
            try:
                status = os.lstat(path)
            except FileNotFoundError:
                status = None
            yield path, status

    def _is_same(self, path: str, status: os.stat_result, entry: Entry) -> bool:
        if not stat.S_ISREG(status.st_mode) or status.st_size != entry.size:
            return False
        try:
            return hash_file(path, self._stop) == entry.blake3
        except PermissionError:
            return False

    def _own_path(self, name: str) -> str:
        return os.path.join(self._out, *name.split("/"))

    def _result(self, entry: Entry, path: str, is_new: bool) -> ReceivedFile:
        assert entry.blake3 is not None
        if path != self._own_path(entry.name):
            log.warning(_RENAMED, entry.name, path)
            return ReceivedFile(entry.name, Path(path), entry.size, entry.blake3, "renamed")
        return ReceivedFile(
            entry.name, Path(path), entry.size, entry.blake3, "written" if is_new else "unchanged"
        )


def sync(path: str, flags: int = os.O_RDWR) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _is_plain_folder(status: os.stat_result) -> bool:
    is_junction = getattr(status, "st_reparse_tag", 0) != 0
    return stat.S_ISDIR(status.st_mode) and not is_junction
