"""Input of unknown length."""

import contextlib
import queue
import threading
import time
from collections.abc import Iterator
from typing import Protocol

from fecstream.errors import ClosedError
from fecstream.files.reports import TransferError

_CHUNK_SIZE = 2**20
_POLL = 0.05


class Readable(Protocol):
    """A binary file object, such as `sys.stdin.buffer`."""

    def read(self, size: int, /) -> bytes | None: ...


def read_chunks(pipe: Readable, stop: threading.Event) -> Iterator[bytes]:
    """The pipe's bytes. Nothing can interrupt a read from a silent pipe, so a daemon makes it."""
    chunks: queue.Queue[bytes | Exception] = queue.Queue(2)

    def read() -> None:
        chunk: bytes | Exception = b"?"
        while isinstance(chunk, bytes) and chunk and not stop.is_set():
            try:
                chunk = _read_some(pipe)
            except Exception as error:
                chunk = error
            while not stop.is_set():
                with contextlib.suppress(queue.Full):
                    chunks.put(chunk, timeout=_POLL)
                    break

    thread = threading.Thread(target=read, name="fecstream-pipe", daemon=True)
    thread.start()
    while not stop.is_set():
        try:
            chunk = chunks.get(timeout=_POLL)
        except queue.Empty:
            continue
        if isinstance(chunk, Exception):
            raise chunk
        if not chunk:
            thread.join()
            return
        yield chunk
    raise ClosedError("the transfer was stopped")


def _read_some(pipe: Readable) -> bytes:
    """Some bytes; none only at the end."""
    try:
        while (data := pipe.read(_CHUNK_SIZE)) is None:  # non-blocking, and empty for now
            time.sleep(0.005)
    except OSError as error:
        raise TransferError(f"cannot read the input: {error.strerror}") from None
    if not isinstance(data, bytes):
        raise TransferError("the input must be opened in binary mode")
    return data
