"""A thread for what must not block the loop."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Self, TypeVar

Result = TypeVar("Result")


class Worker:
    """Unlike the loop's default executor, it leaves no thread behind."""

    def __init__(self) -> None:
        self._executor = ThreadPoolExecutor(1, "fecstream-worker")

    def run(self, work: Callable[[], Result]) -> "asyncio.Future[Result]":
        return asyncio.get_running_loop().run_in_executor(self._executor, work)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        try:
            await self.run(lambda: None)  # work that was abandoned may still be running
        finally:
            self._executor.shutdown()


def is_light(k: int, repair: int, symbol_size: int) -> bool:
    """Is coding such a block a matter of a millisecond or two, not worth a trip to a thread?"""
    return k + repair <= 2048 and (k + repair) * symbol_size <= 2 * 2**20
