"""Sending files."""

import asyncio
import contextlib
import logging
import math
import os
import threading
import time
from collections.abc import Iterable
from typing import Any

from fecstream.core import Lane
from fecstream.errors import FecError, NetworkError
from fecstream.files.config import SendFilesConfig
from fecstream.files.reports import (
    PROGRESS_INTERVAL,
    OnProgress,
    Progress,
    SendReport,
    TransferError,
)
from fecstream.files.sending.feedback.core import FeedbackSender
from fecstream.files.sending.input.pipe import Readable
from fecstream.files.sending.opening import (
    Input,
    SenderCore,
    input_of,
    make_core,
    open_broadcast,
)
from fecstream.net.driver import Driver, clock
from fecstream.net.sockets import UdpSocket
from fecstream.net.threads import Workers, run_on_own_loop
from fecstream.startup import fitted, sending
from fecstream.values import AddressLike, format_rate, parse_address
from fecstream.wire.packer import Packer
from fecstream.wire.protection import design_loss

log = logging.getLogger(__name__)

PathLike = str | os.PathLike[str]
_LONGEST_GOODBYE = 1.0
_RING_SIZE = 8 * 2**20  # for reports


async def send_files(
    paths: PathLike | Iterable[PathLike] | Readable,
    address: AddressLike,
    *,
    progress: OnProgress | None = None,
    config: SendFilesConfig | None = None,
    **options: Any,
) -> SendReport:
    """Broadcast files and folders, or a binary file object of unknown length ("-" is stdin).

    The options are the fields of `SendFilesConfig`. With `loop=True` it runs until cancelled.
    If some file changes or cannot be read, it sends the others and then raises `TransferError`.
    With feedback it raises that too unless the receivers have verified every file.
    """
    config = SendFilesConfig.merge(config, options)
    content = input_of(paths)
    async with sending(parse_address(address), config) as (socket, _):
        transfer = Transfer(content, socket, fitted(config, socket))
        task = asyncio.create_task(run_on_own_loop(transfer.run(), "fecstream-sender"))
        try:
            while not task.done():
                await asyncio.wait([task], timeout=PROGRESS_INTERVAL if progress else None)
                if progress and (now := transfer.progress()):
                    progress(now)
        finally:
            if task.cancel():
                await asyncio.wait([task])
        task.result()
        return transfer.report()


class Transfer:
    """One broadcast, on a loop of its own."""

    def __init__(self, content: Input, socket: UdpSocket, config: SendFilesConfig):
        self._content, self._socket, self._config = content, socket, config
        self._stop = threading.Event()
        self._core: SenderCore | None = None
        self._started, self._earlier_errors = 0.0, socket.send_errors
        self.has_sent = asyncio.Event()
        """Set once only the ending is left to send."""

    @property
    def was_refused(self) -> bool:
        """Has some receiver said that it failed?"""
        return isinstance(self._core, FeedbackSender) and self._core.receivers.has_refusal

    def progress(self) -> Progress | None:
        if (core := self._core) is None:
            return None
        done, seconds = round(core.data_bytes), clock() - self._started
        manifest, total, loss, round_trip = core.manifest.manifest, None, None, None
        if isinstance(core, FeedbackSender):
            total, round_trip = manifest.size, core.feedback.round_trip
            loss = reported.share if (reported := core.feedback.loss) else None
        elif not (manifest.is_open or self._config.loop):
            total = manifest.size * self._config.passes
        done = done if total is None else min(done, total)
        sent = core.packets, core.wire_bytes, core.repair_share
        return Progress(done, total, seconds, loss, *sent, round_trip)

    async def run(self) -> None:
        config = self._config
        async with contextlib.AsyncExitStack() as stack:
            scratch = stack.enter_context(contextlib.ExitStack())
            workers = await stack.enter_async_context(Workers())
            stack.callback(self._stop.set)
            arguments = self._content, config, Packer(config.key, time.time()), self._stop, scratch
            broadcast = await workers.run(Lane.CODING, lambda: open_broadcast(*arguments))
            self._broadcast = broadcast
            peer, ring_size = self._socket.peer, _RING_SIZE * config.has_feedback
            level = logging.DEBUG if broadcast.manifest.manifest.numbering else logging.INFO
            log.log(level, "sending to %s %s", peer, _describe_rate(config))
            self._started = clock()
            self._core = core = make_core(broadcast, peer, self._stop, scratch, self._started)
            with Driver(
                core, self._socket, workers, peer=peer, ring_size=ring_size, has_own_loop=True
            ) as driver:
                await self._see_through(core, driver)

    async def _see_through(self, core: SenderCore, driver: Driver[None]) -> None:
        try:
            await driver.until(lambda: core.ending)
            self.has_sent.set()
            await driver.until(lambda: core.is_done)
        except asyncio.CancelledError:
            log.info("stopped in pass %d, after %d packets", core.passes, core.packets)
            core.cut_short()
            with contextlib.suppress(FecError, TimeoutError):
                await asyncio.wait_for(driver.until(lambda: core.is_done), _LONGEST_GOODBYE)
            raise

    def outcome(self) -> tuple[SendReport, str | None]:
        """Once it `has_sent`: what was sent, and why that does not count as delivered."""
        core, broadcast = self._core, self._broadcast
        assert core is not None
        if core.error:
            raise core.error
        if self._socket.send_errors - self._earlier_errors >= core.packets:
            raise NetworkError(f"the system refused every packet to {self._socket.peer}")
        manifest = core.manifest.manifest
        receivers = core.receivers if isinstance(core, FeedbackSender) else None
        report = SendReport(
            files=sum(entry.kind == "file" for entry in manifest.entries),
            bytes=manifest.size,
            skipped=broadcast.skipped,
            passes=core.passes,
            packets=core.packets,
            wire_bytes=core.wire_bytes,
            seconds=(core.ending.began if core.ending else clock()) - self._started,
            receivers=receivers.reports() if receivers else [],
        )
        return report, receivers.problem() if receivers else self._refusals(core.packets)

    def report(self) -> SendReport:
        """Raises `TransferError` unless every file counts as delivered."""
        report, problem = self.outcome()
        problems = [problem]
        if missing := self._broadcast.missing:
            (path, reason), *others = missing.items()
            more = f" and {len(others)} more" if others else ""
            problems.insert(0, f"everything was sent but {path} ({reason}){more}")
        if any(problems):
            raise TransferError("; ".join(filter(None, problems)), report)
        return report

    def _refusals(self, packets: int) -> str | None:
        """Has this machine itself dropped more than a one-way broadcast can bear?"""
        config, refused = self._config, self._socket.send_errors - self._earlier_errors
        bearable = packets * (1 - (1 - design_loss(config)) / config.passes)
        if config.outage:
            bearable += config.outage * config.rate / 8 / config.packet_size
        if refused <= bearable:
            return None
        return (
            f"this machine dropped {refused / packets:.0%} of the packets to {self._socket.peer}, "
            "which is more than the repair makes up for"
        )


def _describe_rate(config: SendFilesConfig) -> str:
    if config.has_feedback:
        return "with feedback" + f", at up to {format_rate(config.rate)}" * (
            config.max_rate < math.inf
        )
    hint = "" if "rate" in config.model_fields_set else ", the default rate"
    return f"at {format_rate(config.rate)}{hint}"
