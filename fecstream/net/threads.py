"""Threads for what must not block the caller's loop. None is left behind."""

import asyncio
import concurrent.futures
import contextlib
import threading
from collections.abc import Callable, Coroutine
from typing import Any, Self, TypeVar

from fecstream.core import Lane

Result = TypeVar("Result")


class Workers:
    """A thread for each lane, started when the lane is first used."""

    def __init__(self) -> None:
        self._lanes: dict[Lane, concurrent.futures.ThreadPoolExecutor] = {}

    def run(self, lane: Lane, work: Callable[[], Result]) -> "asyncio.Future[Result]":
        if lane not in self._lanes:
            name = f"fecstream-{lane.name.lower()}"
            self._lanes[lane] = concurrent.futures.ThreadPoolExecutor(1, name)
        return asyncio.get_running_loop().run_in_executor(self._lanes[lane], work)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        try:
            for lane in list(self._lanes):
                await self.run(lane, lambda: None)  # abandoned work may still be running
        finally:
            for executor in self._lanes.values():
                executor.shutdown()


async def run_on_own_loop(main: Coroutine[Any, Any, Result], name: str) -> Result:
    """Run `main` on a loop and a thread of its own, so that neither loop holds up the other.

    Cancelling this cancels `main`, and waits until it has cleaned up.
    """
    loop = asyncio.SelectorEventLoop()
    task = loop.create_task(main)
    outcome = concurrent.futures.Future[Result]()

    def serve() -> None:
        try:
            with asyncio.Runner(loop_factory=lambda: loop):
                result = loop.run_until_complete(task)
        except BaseException as error:
            outcome.set_exception(error)
        else:
            outcome.set_result(result)

    thread = threading.Thread(target=serve, name=name, daemon=True)
    thread.start()
    finished = asyncio.wrap_future(outcome)
    try:
        await asyncio.wait([finished])
    except asyncio.CancelledError:
        with contextlib.suppress(RuntimeError):  # it has ended already
            loop.call_soon_threadsafe(task.cancel)
        finished.add_done_callback(lambda done: done.cancelled() or done.exception())
        await asyncio.wait([finished])
        raise
    finally:
        if finished.done():
            thread.join()
    return finished.result()
