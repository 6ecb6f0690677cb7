"""Files and folders to send, read as one run of bytes."""

import bisect
import logging
import os
import stat
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path

from fecstream.errors import ArgumentError
from fecstream.files.config import SendFilesConfig
from fecstream.files.hashing import hash_file
from fecstream.files.layout import Layout
from fecstream.files.manifest import Entry, Manifest, check_name
from fecstream.files.reports import TransferError
from fecstream.packets import Bytes

log = logging.getLogger(__name__)


class Tree:
    """Lists and hashes everything first, so that a problem shows before a packet is sent."""

    def __init__(
        self, roots: Sequence[tuple[str, Path]], config: SendFilesConfig, stop: threading.Event
    ):
        self.skipped: list[Path] = []
        self._paths: list[str] = []
        self._stamps: list[int] = []
        entries = []
        try:
            for name, path, status in self._walk(roots):
                self._paths.append(path)
                self._stamps.append(_stamp(status))
                entries.append(_entry(name, path, status, stop))
                if entries[-1].kind == "file":
                    self._check_unchanged(len(entries) - 1, os.stat(path))
        except OSError as error:
            raise ArgumentError(f"cannot read {error.filename}: {error.strerror}") from None
        if not entries:
            raise ArgumentError("nothing to send: only files and folders can be sent")
        self.layout = Layout.of(sum(entry.size for entry in entries), config)
        self.manifest = Manifest(entries, self.layout.symbol_size, config.outage)

    def read(self, offset: int, into: Bytes) -> None:
        """Fill `into` from `offset` on, with zeros after the last file."""
        offsets, end = self.manifest.offsets, min(offset + len(into), self.manifest.size)
        into[end - offset :] = 0
        index = bisect.bisect_right(offsets, offset) - 1
        while offsets[index] < end:
            first, last = max(offset, offsets[index]), min(end, offsets[index + 1])
            if first < last:
                self._read_file(index, first - offsets[index], into[first - offset : last - offset])
            index += 1

    def _read_file(self, index: int, offset: int, into: Bytes) -> None:
        path = self._paths[index]
        try:
            self._check_unchanged(index, os.stat(path))  # opening a FIFO in its place would hang
            with open(path, "rb") as file:
                file.seek(offset)
                if file.readinto(into.data) < len(into):
                    raise TransferError(f"{path} changed while it was being sent")
                self._check_unchanged(index, os.fstat(file.fileno()))
        except OSError as error:
            raise TransferError(f"cannot read {path} any more: {error.strerror}") from None

    def _check_unchanged(self, index: int, status: os.stat_result) -> None:
        if _stamp(status) != self._stamps[index]:
            raise TransferError(f"{self._paths[index]} changed while it was being sent")

    def _walk(self, roots: Sequence[tuple[str, Path]]) -> Iterator[tuple[str, str, os.stat_result]]:
        # A link that the user names is followed; one that is found in a folder is not.
        pending = [(name, str(path), path.stat()) for name, path in reversed(roots)]
        while pending:
            name, path, status = pending.pop()
            if not stat.S_ISREG(status.st_mode) and not stat.S_ISDIR(status.st_mode):
                what = "a link" if stat.S_ISLNK(status.st_mode) else "a special file"
                log.warning("skipping %s: it is %s", path, what)
                self.skipped.append(Path(path))
                continue
            yield check_name(name), path, status
            if stat.S_ISDIR(status.st_mode):
                for child in sorted(os.listdir(path), reverse=True):
                    child_path = os.path.join(path, child)
                    pending.append((f"{name}/{child}", child_path, os.lstat(child_path)))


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


def _entry(name: str, path: str, status: os.stat_result, stop: threading.Event) -> Entry:
    if stat.S_ISDIR(status.st_mode):
        return Entry(name, "folder", mtime_ns=status.st_mtime_ns)
    executable = bool(status.st_mode & stat.S_IXUSR)
    digest = hash_file(path, stop)
    return Entry(name, "file", status.st_size, status.st_mtime_ns, executable, digest)


def _stamp(status: os.stat_result) -> int:
    """Changes with the content. The change time shows even a write that restores the mtime."""
    changed = status.st_ctime_ns if os.name == "posix" else 0
    return hash((status.st_ino, status.st_size, status.st_mtime_ns, changed))
