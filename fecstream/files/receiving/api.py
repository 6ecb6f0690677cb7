"""Receiving files."""

import contextlib
import functools
import logging
import os
import threading
from collections.abc import AsyncIterator
from pathlib import Path
from time import monotonic
from typing import Any

from fecstream.errors import ArgumentError, ClosedError
from fecstream.files.config import ReceiveFilesConfig
from fecstream.files.receiving.core import Collector
from fecstream.files.reports import OnProgress, Progress, ReceiveReport, TransferError
from fecstream.files.threads import PROGRESS_INTERVAL, watch
from fecstream.net import Inbox, UdpSocket
from fecstream.net.overflows import count_overflows
from fecstream.net.worker import Worker
from fecstream.startup import listening
from fecstream.values import AddressLike, parse_address
from fecstream.wire.counters import ADVICE, PacketStats, snapshot

log = logging.getLogger(__name__)

_RING_SIZE = 64 * 2**20  # five seconds of a stalled disk at the default rate
_BYTES_PER_TURN = 2**21
_TICK, _IDLE_TICK = 0.02, 0.1
_GATHERING = 0.005


class FileReceiver:
    """Receives broadcasts into a folder. Made by `open_file_receiver`.

    It works only while `receive` or `broadcasts` is awaited; in between, packets queue.
    """

    def __init__(
        self,
        socket: UdpSocket,
        inbox: Inbox,
        collector: Collector,
        worker: Worker,
        timeout: float | None,
    ) -> None:
        self.address = socket.address
        """As bound."""
        self._socket, self._inbox, self._collector = socket, inbox, collector
        self._worker, self._timeout = worker, timeout
        self._progress: Progress | None = None
        self._stats = PacketStats()
        self._is_closed = False

    @property
    def stats(self) -> PacketStats:
        """A recent snapshot of the counters."""
        return snapshot(self._stats)

    async def receive(self, progress: OnProgress | None = None) -> ReceiveReport:
        """Wait for one whole broadcast, or raise `TransferError`.

        One that fails while another is under way, as when a sender restarts, is only logged.
        """
        failures = []
        while not (report := await self._next(progress, self._timeout)).complete:
            failures.append(report)
            if not self._collector.broadcasts and not self._collector.reports:
                report = max(failures, key=lambda failure: failure.bytes + len(failure.missing))
                raise TransferError(str(report.problem), report)
            log.warning("%s", report.problem)
        return report

    async def broadcasts(self, progress: OnProgress | None = None) -> AsyncIterator[ReceiveReport]:
        """The report of each broadcast as it ends, complete or not, for ever."""
        while True:
            yield await self._next(progress, timeout=None)

    async def _next(self, progress: OnProgress | None, timeout: float | None) -> ReceiveReport:
        stop = threading.Event()
        self._progress = None
        while not self._collector.reports:
            if self._is_closed:
                raise ClosedError("the receiver is closed")
            work = functools.partial(self._run, stop, timeout)
            await watch(self._worker, work, stop, lambda: self._progress, progress)
        report = self._collector.reports.popleft()
        if progress and report.complete:
            progress(Progress(report.bytes, report.bytes, report.seconds, report.link_loss))
        return report

    def _run(self, stop: threading.Event, timeout: float | None) -> None:
        """On the worker: receive until there is a report."""
        collector, inbox = self._collector, self._inbox
        began = next_tick = next_progress = monotonic()
        while not (collector.reports or stop.is_set() or self._is_closed):
            if not inbox.backlog and inbox.wait(_IDLE_TICK if collector.is_idle else _TICK):
                stop.wait(_GATHERING)  # larger batches cost less, and a file is in no hurry
            for _, packets in inbox.take(_BYTES_PER_TURN):
                collector.receive(packets, monotonic())
            if (now := monotonic()) < next_tick:
                continue
            next_tick = now + _TICK
            count_overflows(collector.stats, self._socket, inbox)
            collector.tick(now, is_drained=not inbox.backlog)
            if now >= next_progress or collector.reports:
                next_progress = now + PROGRESS_INTERVAL
                self._progress, self._stats = collector.progress(now), snapshot(collector.stats)
            is_waiting = collector.is_idle and not collector.reports
            if timeout and is_waiting and now - max(began, collector.last_heard) >= timeout:
                collector.reports.append(self._nothing_came(timeout))

    def _nothing_came(self, timeout: float) -> ReceiveReport:
        stats = snapshot(self._collector.stats)
        problem = f"no broadcast arrived on {self.address} within {timeout:g} s"
        if hints := [ADVICE[reason] for reason, _ in stats.drops.most_common() if reason in ADVICE]:
            problem += f"; {hints[0]}"
        return ReceiveReport([], [], problem, timeout, 0.0, stats)


@contextlib.asynccontextmanager
async def open_file_receiver(
    address: AddressLike,
    out: str | os.PathLike[str],
    *,
    config: ReceiveFilesConfig | None = None,
    **options: Any,
) -> AsyncIterator[FileReceiver]:
    """Listen for broadcasts on `address`. The options are the fields of `ReceiveFilesConfig`."""
    config = ReceiveFilesConfig.merge(config, options)
    if not isinstance(out, str | os.PathLike) or not os.fspath(out):
        raise ArgumentError(f"{out!r} is not the path of a folder")
    async with listening(parse_address(address), config) as (socket, worker):
        with Inbox(socket, _RING_SIZE) as inbox:
            collector = await worker.run(lambda: Collector(Path(out), config, monotonic()))
            receiver = FileReceiver(socket, inbox, collector, worker, config.timeout)
            try:
                log.info("listening on %s", socket.address)
                yield receiver
            finally:
                receiver._is_closed = True
                await worker.run(collector.close)


async def receive_files(
    address: AddressLike,
    out: str | os.PathLike[str],
    *,
    progress: OnProgress | None = None,
    config: ReceiveFilesConfig | None = None,
    **options: Any,
) -> ReceiveReport:
    """Receive one broadcast into the folder `out`, with every file verified and durable.

    The options are the fields of `ReceiveFilesConfig`. Anything less than the whole broadcast
    raises `TransferError`, whose `report` lists what did and did not arrive.
    """
    async with open_file_receiver(address, out, config=config, **options) as receiver:
        return await receiver.receive(progress)
