"""Sending files."""

import contextlib
import logging
import os
import sys
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from fecstream.errors import ArgumentError, FecError, NetworkError
from fecstream.files.config import SendFilesConfig
from fecstream.files.layout import Layout
from fecstream.files.manifest import Entry, Manifest, check_name
from fecstream.files.reports import OnProgress, Progress, SendReport
from fecstream.files.sending.coding import Item, Readable, encode_pipe, encode_tree, read_some
from fecstream.files.sending.schedule import Batch, Schedule
from fecstream.files.sending.tree import Tree, name_roots
from fecstream.files.threads import read_ahead, watch
from fecstream.net import Pacer, UdpSocket
from fecstream.startup import sending
from fecstream.values import AddressLike, format_rate, parse_address
from fecstream.wire.packer import Packer

log = logging.getLogger(__name__)

PathLike = str | os.PathLike[str]
Roots = list[tuple[str, Path]]

_BATCH_SECONDS = 0.05
_LARGEST_BATCH_BYTES = 2**20  # packed, then sent while still in the cache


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
    Raises `TransferError` if a file changes while it is being sent.
    """
    config = SendFilesConfig.merge(config, options)
    content = _content(paths)
    async with sending(parse_address(address), config) as (socket, worker):
        transmission = _Transmission(socket, config)
        return await watch(
            worker,
            lambda: transmission.run(content),
            transmission.stop,
            transmission.progress,
            progress,
        )


def _content(paths: Any) -> Roots | Readable:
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
    return name_roots(paths)


class _Transmission:
    """One broadcast, on the worker thread."""

    def __init__(self, socket: UdpSocket, config: SendFilesConfig) -> None:
        self.stop = threading.Event()
        self._socket, self._config = socket, config
        self._packer = Packer(config.key, time.time())
        self._pacer = Pacer(config.rate)
        self._schedule: Schedule | None = None
        self._started = 0.0
        self._packets = self._wire_bytes = 0

    def progress(self) -> Progress | None:
        if (schedule := self._schedule) is None:
            return None
        done, seconds = round(schedule.data_bytes), time.monotonic() - self._started
        if schedule.manifest.is_open or self._config.loop:
            return Progress(done, None, seconds)
        total = schedule.manifest.size * self._config.passes
        return Progress(min(done, total), total, seconds)

    def run(self, content: Roots | Readable) -> SendReport:
        config, session = self._config, self._packer.session
        if isinstance(content, list):
            tree = Tree(content, config, self.stop)
            items = encode_tree(tree, session, None if config.loop else config.passes)
            return self._broadcast(tree.manifest, tree.layout, items, tree.skipped)
        name = check_name(config.name)
        if config.loop or config.passes > 1:  # a pipe can be read only once
            with tempfile.TemporaryDirectory(prefix="fecstream-") as folder:
                return self.run([(name, self._save(content, Path(folder, "input")))])
        layout = Layout.of(None, config)
        manifest = Manifest([Entry(name, "pipe")], layout.symbol_size)
        return self._broadcast(manifest, layout, encode_pipe(content, name, layout, session), [])

    def _save(self, pipe: Readable, path: Path) -> Path:
        with path.open("wb") as file:
            for data in read_ahead(iter(lambda: read_some(pipe, 2**20), b""), 2, self.stop):
                file.write(data or b"")
        return path

    def _broadcast(
        self, manifest: Manifest, layout: Layout, items: Iterator[Item], skipped: list[Path]
    ) -> SendReport:
        config = self._config
        batch_bytes = min(_LARGEST_BATCH_BYTES, config.rate / 8 * _BATCH_SECONDS)
        batch_size = max(1, int(batch_bytes / config.packet_size))
        schedule = Schedule(self._packer, manifest, layout, batch_size)
        hint = "" if "rate" in config.model_fields_set else ", the default rate"
        log.info("sending to %s at %s%s", self._socket.peer, format_rate(config.rate), hint)
        self._started, self._schedule = time.monotonic(), schedule
        is_cut_short = True
        try:
            with contextlib.closing(read_ahead(items, 2, self.stop)) as coded:
                self._send(schedule.batches(coded), self.stop)
            is_cut_short, seconds = self.stop.is_set(), time.monotonic() - self._started
        finally:
            self._send_ending(schedule.ending(is_cut_short))
        if is_cut_short:
            log.info("stopped in pass %d, after %d packets", schedule.passes, self._packets)
        if self._socket.send_errors >= self._packets:
            raise NetworkError(f"the system refused every packet to {self._socket.peer}")
        return SendReport(
            files=sum(entry.kind == "file" for entry in schedule.manifest.entries),
            bytes=schedule.manifest.size,
            skipped=skipped,
            passes=schedule.passes,
            packets=self._packets,
            wire_bytes=self._wire_bytes,
            seconds=seconds,
        )

    def _send_ending(self, batches: Iterable[Batch]) -> None:
        """It goes out even after `stop`, but not for long."""
        patience = threading.Event()
        timer = threading.Timer(1.0, patience.set)
        timer.start()
        with contextlib.suppress(FecError):
            self._send(batches, patience)
        timer.cancel()
        timer.join()

    def _send(self, batches: Iterable[Batch], stop: threading.Event) -> None:
        for packets, pause in batches:
            resume = time.monotonic() + pause
            self._socket.send_paced(packets, self._socket.peer, self._pacer, stop)
            self._packets += len(packets)
            self._wire_bytes += packets.size
            if stop.wait(max(0, resume - time.monotonic())):
                return
