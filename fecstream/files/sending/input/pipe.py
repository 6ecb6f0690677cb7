"""Input of unknown length. It can be read only once, so its spans wait in scratch files."""

import contextlib
import logging
import math
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

from blake3 import blake3

from fecstream.errors import ClosedError
from fecstream.files.layout import Layout
from fecstream.files.manifest import Entry, Manifest
from fecstream.files.reports import TransferError
from fecstream.files.sending.input.content import Extent
from fecstream.files.sending.scratch import ScratchFile
from fecstream.packets import Bytes

log = logging.getLogger(__name__)

_CHUNK_SIZE = 2**20
_TRICKLE_SECONDS, _TRICKLE_BYTES = 2.0, 200_000
_SPANS_KEPT = 3  # one being sent, the next, and one more, to see that the last is not short


class Readable(Protocol):
    """A binary file object, such as `sys.stdin.buffer`."""

    def read(self, size: int, /) -> bytes | None: ...


class PipeContent:
    """A thread reads ahead. It is a daemon, since nothing can interrupt a silent pipe's read."""

    def __init__(self, pipe: Readable | Path, name: str, layout: Layout, is_kept_whole: bool):
        self._pipe, self._name, self._layout = pipe, name, layout
        self._is_kept_whole = is_kept_whole
        self._part_size = layout.span_blocks * layout.longest_block * layout.symbol_size
        self._parts: dict[int, ScratchFile] = {}
        self._size = 0
        self._first_read = math.inf
        self._has_hinted = False
        self._outcome: Manifest | Exception | None = None
        self._is_closed = False
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._run, name="fecstream-pipe", daemon=True)
        self._thread.start()

    def extents(self) -> Iterator[Extent | None]:
        layout, start = self._layout, 0
        while True:
            outcome, size = self._outcome, self._size
            if isinstance(outcome, Exception):
                raise outcome
            if size - start >= 2 * self._part_size:
                yield Extent(start // layout.symbol_size, list(layout.blocks(self._part_size)))
                start += self._part_size
            elif outcome:
                yield Extent(
                    start // layout.symbol_size, list(layout.blocks(size - start)), outcome
                )
                return
            else:
                self._hint_if_trickling()
                yield None

    def read_to_end(self, stop: threading.Event) -> Manifest:
        """Wait for a pipe that is kept whole. Returns its closing manifest."""
        while (outcome := self._outcome) is None:
            self._hint_if_trickling()
            if stop.wait(0.01):
                raise ClosedError("the transfer was stopped")
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def read(self, offset: int, into: Bytes) -> None:
        with self._changed:
            while len(into) and offset < self._size:
                number, within = divmod(offset, self._part_size)
                count = min(len(into), self._parts[number].size - within)
                self._parts[number].read(within, into[:count])
                offset, into = offset + count, into[count:]
        into[:] = 0

    def may_read_twice(self, start: int, end: int) -> bool:
        return True

    def release(self, end: int) -> None:
        with self._changed:
            for number in list(self._parts) if not self._is_kept_whole else ():
                if (number + 1) * self._part_size <= end:
                    self._parts.pop(number).close()
            self._changed.notify()

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            while self._parts:
                self._parts.popitem()[1].close()
            self._changed.notify()
        self._thread.join(timeout=0.1)

    def _hint_if_trickling(self) -> None:
        periods = (time.monotonic() - self._first_read) / _TRICKLE_SECONDS
        if periods >= 1 and self._size < periods * _TRICKLE_BYTES and not self._has_hinted:
            self._has_hinted = True
            log.info(
                "hint: the input comes slowly, and `send` delivers nothing until it ends; "
                "`fecstream pipe` carries bytes as they come"
            )

    def _run(self) -> None:
        hasher = blake3()
        try:
            with _opened(self._pipe) as pipe:
                while data := read_some(pipe):
                    self._first_read = min(self._first_read, time.monotonic())
                    hasher.update(data)
                    if not self._keep(memoryview(data)):
                        return
            entry = Entry(self._name, "file", self._size, time.time_ns(), blake3=hasher.hexdigest())
            self._outcome = Manifest([entry], self._layout.symbol_size, self._layout.config.outage)
        except Exception as error:
            self._outcome = error

    def _keep(self, data: memoryview) -> bool:
        """Waits for room. False if it is closed in the meantime."""
        with self._changed:
            while data and not self._is_closed:
                number, within = divmod(self._size, self._part_size)
                if number in self._parts:
                    piece, data = data[: self._part_size - within], data[self._part_size - within :]
                    self._parts[number].append(piece)
                    self._size += len(piece)
                elif len(self._parts) < _SPANS_KEPT or self._is_kept_whole:
                    self._parts[number] = ScratchFile(in_memory=len(self._parts) < _SPANS_KEPT)
                else:
                    self._changed.wait()
            return not self._is_closed


def _opened(pipe: Readable | Path) -> contextlib.AbstractContextManager[Readable]:
    """Opening a named pipe waits for its writer."""
    try:
        return pipe.open("rb", 0) if isinstance(pipe, Path) else contextlib.nullcontext(pipe)
    except OSError as error:
        raise TransferError(f"cannot read {pipe}: {error.strerror}") from None


def read_some(pipe: Readable) -> bytes:
    """Some bytes; none only at the end."""
    try:
        while (data := pipe.read(_CHUNK_SIZE)) is None:  # non-blocking, and empty for now
            time.sleep(0.005)
    except OSError as error:
        raise TransferError(f"cannot read the input: {error.strerror}") from None
    if not isinstance(data, bytes):
        raise TransferError("the input must be opened in binary mode")
    return data
