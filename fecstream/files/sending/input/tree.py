"""The files of a listing, read as one run of bytes."""

import threading

from fecstream.files.config import SendFilesConfig
from fecstream.files.layout import Layout
from fecstream.files.manifest import Manifest
from fecstream.files.reports import TransferError
from fecstream.files.sending.input.listing import Listing
from fecstream.files.sending.input.sources import Sources
from fecstream.packets import Bytes


class Tree:
    def __init__(self, listing: Listing, config: SendFilesConfig, stop: threading.Event) -> None:
        entries, self.missing = listing.entries, listing.missing
        self.layout = Layout.of(sum(entry.size for entry in entries), config)
        self.manifest = Manifest(entries, self.layout.symbol_size, config.outage)
        self.manifest.numbering = listing.numbering
        self._file_count = sum(entry.kind == "file" for entry in entries)
        self._sources = Sources(self.manifest, listing.paths, listing.stamps, self.missing, stop)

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
