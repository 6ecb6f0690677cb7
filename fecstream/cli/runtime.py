"""Start-up and the event loop, for commands."""

import asyncio
import gc
import os
import signal
import threading
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from fecstream.cli.compiling import on_every_core
from fecstream.cli.output import INTERRUPTED

Result = TypeVar("Result")

_CLEAN_UP_SECONDS = 5


def run(coroutine: Coroutine[Any, Any, Result]) -> Result:
    """Run a command's coroutine, on uvloop where it exists.

    SIGINT and SIGTERM cancel it, so that it cleans up, and then raise `KeyboardInterrupt`.
    """
    with on_every_core(), asyncio.Runner(loop_factory=_loop_factory()) as runner:
        try:
            return runner.run(_until_signalled(coroutine))
        except asyncio.CancelledError:
            raise KeyboardInterrupt from None
        finally:
            gc.freeze()  # or Python would spend a third of a second on numba's objects at exit


async def _until_signalled(coroutine: Coroutine[Any, Any, Result]) -> Result:
    task, loop = asyncio.ensure_future(coroutine), asyncio.get_running_loop()
    # Nothing can cancel a compilation, or a write to a pipe that nobody reads.
    watchdog = threading.Timer(_CLEAN_UP_SECONDS, _exit_at_once)
    watchdog.daemon, is_first = True, threading.Lock()

    def interrupt(*_: object) -> None:
        if is_first.acquire(blocking=False):  # another signal may come during this handler
            watchdog.start()
            loop.call_soon_threadsafe(task.cancel)

    handlers = {each: signal.signal(each, interrupt) for each in (signal.SIGINT, signal.SIGTERM)}
    try:
        return await task
    finally:
        watchdog.cancel()
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _exit_at_once() -> None:
    os.write(2, b"\ninterrupted\n")
    os._exit(INTERRUPTED)


def _loop_factory() -> Callable[[], asyncio.AbstractEventLoop]:
    try:
        import uvloop
    except ImportError:
        return asyncio.SelectorEventLoop
    return uvloop.new_event_loop
