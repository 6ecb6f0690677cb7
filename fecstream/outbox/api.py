"""Opening an outbox."""

import asyncio
import contextlib
import dataclasses
import logging
import os
from collections import deque
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any

from fecstream.errors import ArgumentError, ClosedError
from fecstream.files.reports import PROGRESS_INTERVAL, OnProgress
from fecstream.net.threads import run_on_own_loop
from fecstream.net.waker import Waker
from fecstream.outbox.config import OutboxConfig
from fecstream.outbox.folder import Folder
from fecstream.outbox.record import default_path
from fecstream.outbox.reports import OutboxReport, OutboxStats
from fecstream.outbox.service import Service
from fecstream.startup import sending
from fecstream.values import AddressLike, parse_address

log = logging.getLogger(__name__)

_REPORTS_KEPT = 32


class Outbox:
    """Sends what appears in a folder, on a loop of its own. Made by `open_outbox`."""

    def __init__(self, service: Service) -> None:
        self.id = ""
        """What receivers call it. It stays the same for as long as its record does."""
        self._service = service
        self._reports: deque[OutboxReport] = deque(maxlen=_REPORTS_KEPT)
        self._loop, self._waker = asyncio.get_running_loop(), Waker()
        running = run_on_own_loop(service.run(self._on_open, self._on_sent), "fecstream-outbox")
        self._task = asyncio.create_task(running)
        self._task.add_done_callback(lambda _: self._waker.wake())

    @property
    def stats(self) -> OutboxStats:
        """A snapshot of the totals. Any thread may ask."""
        return dataclasses.replace(self._service.stats)

    async def broadcasts(self, progress: OnProgress | None = None) -> AsyncIterator[OutboxReport]:
        """The report of each broadcast that succeeds, for ever. Raises what stops the outbox.

        Sending never waits for the caller, so only the latest few unread reports are kept.
        """
        while True:
            while self._reports:
                yield self._reports.popleft()
            await self._wait()
            if progress and (now := self._service.progress()):
                progress(now)

    async def _wait(self) -> None:
        if self._task.cancelled() or self._task.cancelling():
            raise ClosedError("the outbox is closed")
        if self._task.done():
            self._task.result()
        await asyncio.wait([self._waker.wait()], timeout=PROGRESS_INTERVAL)

    def _on_open(self, identity: str) -> None:
        self.id = identity
        self._loop.call_soon_threadsafe(self._waker.wake)

    def _on_sent(self, report: OutboxReport) -> None:
        self._reports.append(report)
        self._loop.call_soon_threadsafe(self._waker.wake)

    async def _close(self) -> None:
        self._task.cancel()
        await asyncio.wait([self._task])
        if not self._task.cancelled():
            self._task.result()


@contextlib.asynccontextmanager
async def open_outbox(
    folder: str | os.PathLike[str],
    address: AddressLike,
    *,
    config: OutboxConfig | None = None,
    **options: Any,
) -> AsyncIterator[Outbox]:
    """Send each file that is in `folder` or comes to it, for as long as the block lasts.

    The options are the fields of `OutboxConfig`.
    """
    config = OutboxConfig.merge(config, options)
    if not isinstance(folder, str | os.PathLike) or not os.path.isdir(folder):
        raise ArgumentError(f"cannot watch {folder}: it is not a folder")
    path = Path(os.path.abspath(folder))
    record = config.record or default_path(path)
    watched = Folder(path, config.move_to, record)
    if config.move_to:
        try:
            config.move_to.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ArgumentError(f"cannot move to {config.move_to}: {error.strerror}") from None
    async with sending(parse_address(address), config) as (socket, _):
        outbox = Outbox(Service(watched, record, socket, config))
        try:
            while not outbox.id:
                await outbox._wait()
            log.info("the record of outbox %s is %s", outbox.id, record)
            log.info("watching %s, and sending to %s", path, socket.peer)
            yield outbox
        finally:
            await outbox._close()
