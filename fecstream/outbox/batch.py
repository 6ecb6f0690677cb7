"""The files of one broadcast, hashed."""

import os
import threading

from blake3 import blake3

from fecstream.errors import ArgumentError
from fecstream.files.names import check_name
from fecstream.files.sending.input.listing import Listing, hash_entry, unicode_names
from fecstream.files.sending.input.sources import stamp_of
from fecstream.outbox.backlog import Waiting
from fecstream.outbox.folder import Folder
from fecstream.outbox.record import SentFile

Candidates = dict[Waiting, SentFile | None]
"""Each with what was last sent under its name."""


class Batch:
    """Making one blocks. A candidate that changes meanwhile is in none of its lists."""

    def __init__(self, candidates: Candidates, folder: Folder, stop: threading.Event) -> None:
        self.listing = Listing(stop)
        self.files: dict[Waiting, SentFile] = {}
        """Those in `listing`."""
        self.unchanged: dict[Waiting, SentFile] = {}
        """Only their status is new, as after `ln` or `chown`."""
        self.unreadable: dict[Waiting, str] = {}
        self._folder, self._stop = folder, stop
        names = unicode_names([file.name for file in candidates])
        for file in sorted(candidates):
            try:
                self._add(file, check_name(names[file.name]), candidates[file])
            except InterruptedError:
                raise
            except FileNotFoundError:
                pass
            except (OSError, ArgumentError) as error:
                self.unreadable[file] = getattr(error, "strerror", None) or str(error)

    def _add(self, file: Waiting, name: str, earlier: SentFile | None) -> None:
        path = self._folder.path_of(file.name)
        entry = hash_entry(name, path, os.lstat(path), self._stop)
        if stamp_of(os.lstat(path)) != file.stamp or self._folder.is_behind_link(file.name):
            return
        fingerprint = blake3(f"{entry.blake3} {entry.mtime_ns} {entry.executable}".encode())
        sent = SentFile(file.stamp, fingerprint.digest(16))
        if earlier and earlier.fingerprint == sent.fingerprint:
            self.unchanged[file] = sent
        else:
            self.files[file] = sent
            self.listing.add(entry, file.name, path, file.stamp)
