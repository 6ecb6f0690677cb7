"""Receiving files."""

import asyncio
import contextlib
import functools
import logging
import os
import platform
import threading
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator
from pathlib import Path
from typing import Any

from blake3 import blake3

from fecstream.core import Lane
from fecstream.errors import ArgumentError, ClosedError
from fecstream.files.config import ReceiveFilesConfig
from fecstream.files.receiving.core import BroadcastReceiver, Ended
from fecstream.files.receiving.storage.device import Device, names_device
from fecstream.files.receiving.storage.outboxes import KnownOutbox, load_known
from fecstream.files.receiving.storage.state import prepare
from fecstream.files.receiving.storage.store import OutputFolder
from fecstream.files.reports import (
    PROGRESS_INTERVAL,
    OnProgress,
    OutboxNotice,
    Progress,
    ReceiveReport,
    TransferError,
)
from fecstream.net.driver import Driver, clock
from fecstream.net.sockets import UdpSocket
from fecstream.net.threads import Workers, run_on_own_loop
from fecstream.net.waker import Waker
from fecstream.startup import listening
from fecstream.values import AddressLike, parse_address
from fecstream.warming import FILE_RECEIVER
from fecstream.wire.counters import PacketStats, advice_for, snapshot
from fecstream.wording import name_options

log = logging.getLogger(__name__)

_RING_SIZE = 64 * 2**20  # five seconds of a stalled disk at the default rate


class FileReceiver:
    """Receives broadcasts into a folder. Made by `open_file_receiver`.

    It stores packets all the time, on a loop of its own. But after a report, no file gets its name
    until the caller asks for the next one, so nothing changes while the caller deals with it.
    """

    def __init__(
        self,
        socket: UdpSocket,
        out: OutputFolder,
        config: ReceiveFilesConfig,
        known: list[KnownOutbox],
    ) -> None:
        self.address = socket.address
        """As bound."""
        self._socket, self._out, self._timeout = socket, out, config.timeout
        self._core = BroadcastReceiver(out, config, clock(), _station_of(out), known=known)
        self._ended: deque[Ended] = deque()
        self._progress: Progress | None = None
        self._stats = PacketStats()
        self._loop, self._waker = asyncio.get_running_loop(), Waker()
        self._resume_naming: Callable[[], object] | None = None
        self._task = asyncio.create_task(run_on_own_loop(self._serve(), "fecstream-receiver"))
        self._task.add_done_callback(lambda _: self._waker.wake())

    @property
    def stats(self) -> PacketStats:
        """A recent snapshot of the counters."""
        return snapshot(self._stats)

    async def receive(self, progress: OnProgress | None = None) -> ReceiveReport:
        """Wait for one whole broadcast, or raise `TransferError`.

        One that fails while another is under way, as when a sender restarts, is only logged.
        """
        failures = []
        while not (ended := await self._next(progress, self._timeout)).report.complete:
            failures.append(ended.report)
            report = max(failures, key=lambda failure: failure.bytes + len(failure.missing))
            if ended.is_last and not self._ended:
                raise TransferError(str(report.problem), report)
            failures = [report]
            log.warning("%s", ended.report.problem)
        return ended.report

    async def broadcasts(self, progress: OnProgress | None = None) -> AsyncIterator[ReceiveReport]:
        """The report of each broadcast as it ends, complete or not, for ever."""
        async for event in self.events(progress):
            if isinstance(event, ReceiveReport):
                yield event
            elif event.kind == "missed":
                yield ReceiveReport([], [], str(event), 0, 0, self.stats, event.outbox, event.last)

    async def events(
        self, progress: OnProgress | None = None
    ) -> AsyncIterator[ReceiveReport | OutboxNotice]:
        """Those reports, and notices of outboxes: missed broadcasts, and links that go quiet."""
        notices = self._core.outboxes.notices
        while True:
            self._ask_for_more()
            while not (self._ended or notices):
                await self._wait(progress)
            yield notices.popleft() if notices else self._take(progress).report

    async def _next(self, progress: OnProgress | None, timeout: float | None) -> Ended:
        began = clock()
        self._ask_for_more()
        while not self._ended:
            self._raise_if_stopped()
            silence = clock() - max(began, self._core.last_heard)
            if timeout and silence >= timeout and self._core.is_idle:
                return Ended(self._nothing_came(timeout), is_last=True)
            await self._wait(progress)
        return self._take(progress)

    def _ask_for_more(self) -> None:
        if not self._ended and self._resume_naming:
            with contextlib.suppress(RuntimeError):  # its loop has closed
                self._resume_naming()

    async def _wait(self, progress: OnProgress | None) -> None:
        self._raise_if_stopped()
        await asyncio.wait([self._waker.wait()], timeout=PROGRESS_INTERVAL)
        if progress and (now := self._progress) and not self._ended:
            progress(now)

    def _take(self, progress: OnProgress | None) -> Ended:
        report = (ended := self._ended.popleft()).report
        if progress and report.complete:
            progress(Progress(report.bytes, report.bytes, report.seconds, report.link_loss))
        return ended

    def _raise_if_stopped(self) -> None:
        if self._task.cancelled() or self._task.cancelling():
            raise ClosedError("the receiver is closed")
        if self._task.done():
            self._task.result()

    def _nothing_came(self, timeout: float) -> ReceiveReport:
        stats = self.stats
        problem = f"no broadcast arrived on {self.address} within {timeout:g} s"
        if hints := advice_for(stats.drops):
            problem += f"; {hints[0]}"
        return ReceiveReport([], [], problem, timeout, 0.0, stats)

    async def _serve(self) -> None:
        """On the receiver's own loop, like all that follows."""
        core, loop = self._core, asyncio.get_running_loop()

        def resume_naming() -> None:
            core.allow_naming(not self._ended)
            driver.advance()

        async with Workers() as workers:
            with Driver(
                core, self._socket, workers, ring_size=_RING_SIZE, on_events=self._publish
            ) as driver:
                self._resume_naming = functools.partial(loop.call_soon_threadsafe, resume_naming)
                self._loop.call_soon_threadsafe(self._waker.wake)
                try:
                    while not driver.failure:
                        await asyncio.sleep(PROGRESS_INTERVAL)
                        driver.count_overflows()
                        self._progress, self._stats = core.progress(clock()), snapshot(core.stats)
                finally:
                    self._resume_naming = None
                    self._out.stop.set()
                    core.close()
                    await driver.until(lambda: core.has_closed(clock()))

    def _publish(self, events: list[Ended]) -> None:
        self._core.allow_naming(False)
        self._progress, self._stats = None, snapshot(self._core.stats)
        self._ended += events
        self._loop.call_soon_threadsafe(self._waker.wake)

    async def _close(self) -> None:
        self._task.cancel()
        await asyncio.wait([self._task])


class StagingReceiver(FileReceiver):
    """For files that are passed on. A sender hears of success only once that is confirmed."""

    _taken = 0

    def confirm(self, problem: str | None) -> None:
        """Say what became of the broadcast that was reported last."""
        self._core.reporters.confirm(self._taken, problem)

    def _take(self, progress: OnProgress | None) -> Ended:
        self._taken = self._ended[0].session
        return super()._take(progress)

    async def _serve(self) -> None:
        self._core.reporters.holds_success = True
        await super()._serve()


def _station_of(out: OutputFolder) -> bytes:
    """The same after a restart, and it gives no name away."""
    identity = blake3(os.fsencode(f"{platform.node()}:{os.path.abspath(out.path)}"))
    with contextlib.suppress(OSError):  # machines made from one image often share a name
        identity.update(Path("/etc/machine-id").read_bytes())
    return identity.digest(8)


@contextlib.asynccontextmanager
async def open_file_receiver(
    address: AddressLike,
    out: str | os.PathLike[str],
    *,
    config: ReceiveFilesConfig | None = None,
    **options: Any,
) -> AsyncIterator[FileReceiver]:
    """Listen for broadcasts on `address`. `out` is a folder, or a block device for one image.

    The options are the fields of `ReceiveFilesConfig`.
    """
    config = ReceiveFilesConfig.merge(config, options)
    if not isinstance(out, str | os.PathLike) or not os.fspath(out):
        raise ArgumentError(f"{out!r} is not the path of a folder")
    with _output(Path(out), config) as folder:
        async with receiving_into(folder, address, config) as receiver:
            yield receiver


@contextlib.contextmanager
def _output(out: Path, config: ReceiveFilesConfig) -> Iterator[OutputFolder]:
    if not names_device(out):
        if config.spool_dir:
            raise ArgumentError(
                name_options("`spool_dir` is for devices: a folder has its spool inside it")
            )
        yield OutputFolder(out, config.overwrite, threading.Event())
        return
    with contextlib.closing(Device(out, config.overwrite)) as device:
        folder = device.own_folder(config.spool_dir)
        log.info("unfinished blocks wait on %s itself, and the working files in %s", out, folder)
        try:
            yield OutputFolder(folder, True, threading.Event(), device=device)
        finally:
            if device.is_incomplete:
                log.warning("%s holds an incomplete image: do not use it", out)
            with contextlib.suppress(OSError):
                folder.rmdir()


@contextlib.asynccontextmanager
async def receiving_into(
    folder: OutputFolder,
    address: AddressLike,
    config: ReceiveFilesConfig,
    kind: type[FileReceiver] = FileReceiver,
) -> AsyncIterator[FileReceiver]:
    async with listening(parse_address(address), config, FILE_RECEIVER) as (socket, _):
        async with Workers() as workers:
            await workers.run(Lane.SYNCING, lambda: prepare(folder.path))
            known = await workers.run(Lane.SYNCING, lambda: load_known(folder.path))
        receiver = kind(socket, folder, config, known)
        try:
            await receiver._waker.wait()  # until it reads the socket
            receiver._raise_if_stopped()
            log.info("listening on %s", socket.address)
            yield receiver
        finally:
            await receiver._close()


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
