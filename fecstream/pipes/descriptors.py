"""Reading and writing descriptors that may block, without holding up the loop."""

import asyncio
import contextlib
import os
import queue
import select
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Self, TypeVar

from fecstream.errors import FecError

Result = TypeVar("Result")

_BULK = 4096  # a read this large is no line of a log, so more is worth a moment's wait
_MOMENT = 0.002


class Descriptor:
    """Its thread is a daemon, since nothing can interrupt a read from a silent pipe."""

    def __init__(self, number: int) -> None:
        self._number = number
        self._calls: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        threading.Thread(target=self._serve, name="fecstream-pipe", daemon=True).start()

    def read(self, most: int) -> "asyncio.Future[bytes]":
        """What is there, once there is any. It is empty only at the end."""
        return self._call(lambda: self._read(most), "cannot read the input")

    def write(self, data: bytes) -> "asyncio.Future[None]":
        return self._call(lambda: self._write(memoryview(data)), "cannot write the output")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._calls.put(None)

    def _call(self, work: Callable[[], Result], failure: str) -> "asyncio.Future[Result]":
        outcome: Future[Any] = Future()

        def call() -> None:
            if outcome.set_running_or_notify_cancel():
                try:
                    outcome.set_result(work())
                except OSError as error:
                    outcome.set_exception(FecError(f"{failure}: {error.strerror}"))

        self._calls.put(call)
        return asyncio.wrap_future(outcome)

    def _serve(self) -> None:
        for call in iter(self._calls.get, None):
            call()

    def _read(self, most: int) -> bytes:
        data = self._read_once(most)
        while _BULK <= len(data) < most and self._has_more():
            if not (more := self._read_once(most - len(data))):
                break
            data += more
        return data

    def _read_once(self, most: int) -> bytes:
        while True:
            with contextlib.suppress(BlockingIOError):
                return os.read(self._number, most)
            select.select([self._number], [], [])

    def _has_more(self) -> bool:
        with contextlib.suppress(OSError):  # Windows selects only on sockets
            return bool(select.select([self._number], [], [], _MOMENT)[0])
        return False

    def _write(self, data: memoryview) -> None:
        while data:
            try:
                data = data[os.write(self._number, data) :]
            except BlockingIOError:
                select.select([], [self._number], [])
