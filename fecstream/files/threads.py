"""Running a transfer's blocking parts beside the loop, and beside each other."""

import asyncio
import contextlib
import queue
import threading
from collections.abc import Callable, Generator, Iterator
from typing import TypeVar

from fecstream.files.reports import OnProgress, Progress
from fecstream.net.worker import Worker

Value = TypeVar("Value")

PROGRESS_INTERVAL = 0.1
_POLL = 0.1


async def watch(
    worker: Worker,
    work: Callable[[], Value],
    stop: threading.Event,
    measure: Callable[[], Progress | None],
    progress: OnProgress | None,
) -> Value:
    """Run `work` on the worker, and call `progress` on the loop. Cancelling sets `stop`."""
    future = worker.run(work)
    try:
        while not future.done():
            await asyncio.wait([future], timeout=PROGRESS_INTERVAL if progress else None)
            if progress and (now := measure()):
                progress(now)
    finally:
        if not future.done():
            stop.set()
            await asyncio.wait([future])
            future.exception()  # whatever it is, the cancellation outranks it
    return future.result()


def read_ahead(
    items: Iterator[Value], depth: int, stop: threading.Event
) -> Generator[Value | None, None, None]:
    """Compute `items` on a thread of their own. Yields `None` now and then while none is ready."""
    ready: queue.Queue[Value | BaseException] = queue.Queue(depth)
    closed = threading.Event()

    def produce() -> None:
        try:
            while not closed.is_set():
                ready.put(next(items))
        except Exception as error:  # StopIteration too
            ready.put(error)

    # A daemon, since nothing can interrupt a read from a silent pipe.
    thread = threading.Thread(target=produce, name="fecstream-encoder", daemon=True)
    thread.start()
    try:
        while not stop.is_set():
            try:
                item = ready.get(timeout=_POLL)
            except queue.Empty:
                yield None
                continue
            if isinstance(item, StopIteration):
                return
            if isinstance(item, BaseException):
                raise item
            yield item
    finally:
        closed.set()
        with contextlib.suppress(queue.Empty):
            while True:
                ready.get_nowait()
        thread.join(timeout=1)
