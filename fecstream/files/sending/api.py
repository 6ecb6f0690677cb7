"""Sending files."""

import asyncio
import contextlib
import logging
import os
import stat
import sys
import threading
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from fecstream.core import Lane
from fecstream.errors import ArgumentError, FecError, NetworkError
from fecstream.files.config import SendFilesConfig
from fecstream.files.layout import Layout
from fecstream.files.manifest import OPENING, Entry, Manifest
from fecstream.files.names import as_unicode, check_name
from fecstream.files.reports import (
    PROGRESS_INTERVAL,
    OnProgress,
    Progress,
    SendReport,
    TransferError,
)
from fecstream.files.sending.content import Content, TreeContent
from fecstream.files.sending.core import BroadcastSender
from fecstream.files.sending.manifest import ManifestFountain
from fecstream.files.sending.pipe import PipeContent, Readable
from fecstream.files.sending.schedule import Schedule
from fecstream.files.sending.scratch import fit_to_disk
from fecstream.files.sending.tree import Tree, name_roots
from fecstream.net.driver import Driver, clock
from fecstream.net.sockets import UdpSocket
from fecstream.net.threads import Workers, run_on_own_loop
from fecstream.startup import sending
from fecstream.values import AddressLike, format_rate, parse_address
from fecstream.wire.packer import Packer

log = logging.getLogger(__name__)

PathLike = str | os.PathLike[str]
Roots = list[tuple[str, Path]]
Input = Roots | Readable | Path
"""A lone `Path` is a named pipe or a device."""

_LONGEST_GOODBYE = 1.0


class Omissions(NamedTuple):
    skipped: list[Path]
    missing: dict[str, str]
    """The reason for each path. It grows while the broadcast runs."""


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
    """
    config = SendFilesConfig.merge(config, options)
    content = _content(paths)
    async with sending(parse_address(address), config) as (socket, _):
        transfer = _Transfer(content, socket, config)
        task = asyncio.create_task(run_on_own_loop(transfer.run(), "fecstream-sender"))
        try:
            while not task.done():
                await asyncio.wait([task], timeout=PROGRESS_INTERVAL if progress else None)
                if progress and (now := transfer.progress()):
                    progress(now)
        finally:
            if task.cancel():
                await asyncio.wait([task])
        return task.result()


def _content(paths: Any) -> Input:
    if hasattr(paths, "read"):
        pipe: Readable = paths
        return pipe
    is_several = isinstance(paths, Iterable) and not isinstance(paths, str | bytes)
    paths = list(paths) if is_several else [paths]
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        raise ArgumentError("send_files takes a path, several paths, or a binary file object")
    if paths == ["-"]:
        if sys.__stdin__ is None:
            raise ArgumentError("standard input is closed")
        # Unbuffered: a thread blocked inside the buffered object would abort Python's exit.
        return open(sys.stdin.fileno(), "rb", buffering=0, closefd=False)
    if "-" in paths:
        raise ArgumentError("standard input cannot be sent together with files")
    roots = name_roots(paths)
    return roots[0][1] if len(roots) == 1 and _is_pipe_or_device(roots[0][1]) else roots


def _is_pipe_or_device(path: Path) -> bool:
    try:
        return stat.S_IFMT(path.stat().st_mode) in (stat.S_IFIFO, stat.S_IFCHR, stat.S_IFBLK)
    except OSError:
        return False


def _pipe_name(pipe: Readable | Path, config: SendFilesConfig) -> str:
    has_own_name = isinstance(pipe, Path) and "name" not in config.model_fields_set
    return check_name(as_unicode(Path(str(pipe)).name if has_own_name else config.name))


def open_broadcast(
    content: Input,
    config: SendFilesConfig,
    packer: Packer,
    stop: threading.Event,
    scratch: contextlib.ExitStack,
) -> tuple[BroadcastSender, Omissions]:
    """List and hash the files, which blocks. Returns the core, and what it leaves out."""
    source: Content
    if isinstance(content, list):
        tree = Tree(content, config, stop)
        scratch.callback(tree.close)
        manifest, omissions = tree.manifest, Omissions(tree.skipped, tree.missing)
        layout = fit_to_disk(tree.layout, manifest.size, copies_source=len(manifest.entries) > 1)
        source = TreeContent(tree, layout)
    else:
        name, omissions = _pipe_name(content, config), Omissions([], {})
        layout = fit_to_disk(Layout.of(None, config), None, copies_source=True)
        manifest = Manifest([Entry(name, "pipe")], layout.symbol_size, config.outage)
        source = PipeContent(content, name, layout, is_kept_whole=config.loop or config.passes > 1)
        scratch.callback(source.close)
    opening = ManifestFountain(manifest, OPENING, packer.session, layout)
    items = Schedule(source, opening, layout, stop).items()
    scratch.callback(items.close)
    return BroadcastSender(items, opening, packer, config), omissions


class _Transfer:
    """One broadcast, on a loop of its own."""

    def __init__(self, content: Input, socket: UdpSocket, config: SendFilesConfig):
        self._content, self._socket, self._config = content, socket, config
        self._stop = threading.Event()
        self._core: BroadcastSender | None = None
        self._started = 0.0

    def progress(self) -> Progress | None:
        if (core := self._core) is None:
            return None
        done, seconds = round(core.data_bytes), clock() - self._started
        if core.manifest.manifest.is_open or self._config.loop:
            return Progress(done, None, seconds)
        total = core.manifest.manifest.size * self._config.passes
        return Progress(min(done, total), total, seconds)

    async def run(self) -> SendReport:
        config = self._config
        async with contextlib.AsyncExitStack() as stack:
            scratch = stack.enter_context(contextlib.ExitStack())
            workers = await stack.enter_async_context(Workers())
            stack.callback(self._stop.set)
            arguments = self._content, config, Packer(config.key, time.time()), self._stop, scratch
            core, omitted = await workers.run(Lane.CODING, lambda: open_broadcast(*arguments))
            hint = "" if "rate" in config.model_fields_set else ", the default rate"
            log.info("sending to %s at %s%s", self._socket.peer, format_rate(config.rate), hint)
            self._started, self._core = clock(), core
            with Driver(core, self._socket, workers, peer=self._socket.peer) as driver:
                await self._see_through(core, driver)
        return self._report(core, omitted)

    async def _see_through(self, core: BroadcastSender, driver: Driver[None]) -> None:
        try:
            await driver.until(lambda: core.is_done)
        except asyncio.CancelledError:
            log.info("stopped in pass %d, after %d packets", core.passes, core.packets)
            core.cut_short()
            with contextlib.suppress(FecError, TimeoutError):
                await asyncio.wait_for(driver.until(lambda: core.is_done), _LONGEST_GOODBYE)
            raise

    def _report(self, core: BroadcastSender, omitted: Omissions) -> SendReport:
        if core.error:
            raise core.error
        if self._socket.send_errors >= core.packets:
            raise NetworkError(f"the system refused every packet to {self._socket.peer}")
        if omitted.missing:
            (path, reason), *others = omitted.missing.items()
            more = f" and {len(others)} more" if others else ""
            raise TransferError(f"everything was sent but {path} ({reason}){more}")
        manifest = core.manifest.manifest
        return SendReport(
            files=sum(entry.kind == "file" for entry in manifest.entries),
            bytes=manifest.size,
            skipped=omitted.skipped,
            passes=core.passes,
            packets=core.packets,
            wire_bytes=core.wire_bytes,
            seconds=(core.ending_began or clock()) - self._started,
        )
