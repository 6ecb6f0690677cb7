"""A running outbox. Four tasks survey the folder, send, move, and give signs of life."""

import asyncio
import contextlib
import functools
import itertools
import logging
import math
import sqlite3
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from fecstream.core import Lane
from fecstream.errors import FecError
from fecstream.files.numbering import SIGN_INTERVAL, Numbering, SignOfLife
from fecstream.files.reports import Progress
from fecstream.files.sending.api import Transfer
from fecstream.net.sockets import UdpSocket
from fecstream.net.threads import Workers
from fecstream.outbox.backlog import Waiting
from fecstream.outbox.batch import Batch
from fecstream.outbox.config import OutboxConfig
from fecstream.outbox.events import Events
from fecstream.outbox.folder import Folder
from fecstream.outbox.inventory import Inventory
from fecstream.outbox.moving import move
from fecstream.outbox.record import Record
from fecstream.outbox.reports import OutboxReport, OutboxStats
from fecstream.packets import Packets
from fecstream.startup import fitted
from fecstream.wire.header import Header, Kind
from fecstream.wire.packer import Packer

log = logging.getLogger(__name__)

Result = TypeVar("Result")

_TICK = 0.1
_LONGEST_PAUSE = 5.0  # between broadcasts that fail
_BATCH_SECONDS, _BATCH_OUTAGES, _BATCH_BYTES = 1.0, 10, 2**26
_FILES_A_SECOND = 1024  # few, since a restart repeats the broadcast that was under way


class Service:
    """It runs on a loop of its own. Other threads may read `stats` and `progress()`."""

    def __init__(
        self, folder: Folder, record_path: Path, socket: UdpSocket, config: OutboxConfig
    ) -> None:
        self.stats = OutboxStats()
        self._folder, self._record_path, self._socket = folder, record_path, socket
        self._config, self._workers, self._stop = config, Workers(), threading.Event()
        self._transfer: Transfer | None = None
        self._counted: Progress | None = None  # of that transfer
        self._problem: str | None = None
        self._failures = 0  # in a row

    def progress(self) -> Progress | None:
        return transfer.progress() if (transfer := self._transfer) else None

    async def run(
        self, on_open: Callable[[str], None], on_sent: Callable[[OutboxReport], None]
    ) -> None:
        """Until it is cancelled. `on_open` gets the outbox's identity."""
        async with self._workers, contextlib.AsyncExitStack() as stack:
            books = contextlib.ExitStack()
            stack.push_async_callback(self._in_books, books.close)
            stack.callback(self._stop.set)
            record, self._inventory, events = await self._in_books(self._open, books)
            on_open(record.finished.outbox)
            try:
                async with asyncio.TaskGroup() as self._tasks:
                    self._tasks.create_task(self._survey(events))
                    self._tasks.create_task(self._send(on_sent))
                    self._tasks.create_task(self._give_signs_of_life(record))
                    if self._config.move_to:
                        self._tasks.create_task(self._move(self._config.move_to))
            except ExceptionGroup as errors:
                raise errors.exceptions[0] from None

    def _open(self, books: contextlib.ExitStack) -> tuple[Record, Inventory, Events | None]:
        record = Record(self._record_path)
        books.callback(record.close)
        inventory = Inventory(self._folder, record, self.stats, bool(self._config.move_to))
        books.callback(inventory.close)
        if events := None if self._config.poll else Events(self._folder.path):
            books.callback(events.close)
        return record, inventory, events

    async def _in_books(self, work: Callable[..., Result], *arguments: Any) -> Result:
        """On the one thread that uses the databases."""
        try:
            return await self._workers.run(Lane.SYNCING, functools.partial(work, *arguments))
        except sqlite3.Error as error:
            places = f"{self._record_path} and TMPDIR"
            raise FecError(f"cannot keep the outbox's record in {places}: {error}") from None

    async def _survey(self, events: Events | None) -> None:
        while True:
            paths, are_all = events.take() if events else (set[str](), False)
            has_more = await self._in_books(self._inventory.survey, paths, are_all)
            self._count_progress()
            await asyncio.sleep(0 if has_more else _TICK)

    async def _send(self, on_sent: Callable[[OutboxReport], None]) -> None:
        config = self._config
        # Short enough not to hold up the next, but long enough to share the cost of an outage.
        seconds = _BATCH_SECONDS + _BATCH_OUTAGES * config.outage
        most_bytes = _BATCH_BYTES if config.max_rate == math.inf else config.rate / 8 * seconds
        most_files = round(_FILES_A_SECOND * seconds)
        while True:
            if not (
                candidates := await self._in_books(self._inventory.take, most_bytes, most_files)
            ):
                await asyncio.sleep(_TICK)
                continue
            hash_files = functools.partial(Batch, candidates, self._folder, self._stop)
            batch = await self._workers.run(Lane.CODING, hash_files)
            if numbering := await self._in_books(self._inventory.begin, batch):
                if report := await self._broadcast(batch, numbering):
                    on_sent(report)
                else:
                    await asyncio.sleep(min(_TICK * 2 ** min(self._failures, 16), _LONGEST_PAUSE))

    async def _broadcast(self, batch: Batch, numbering: Numbering) -> OutboxReport | None:
        batch.listing.numbering, stats = numbering, self.stats
        sent = None
        try:
            transfer = Transfer(batch.listing, self._socket, fitted(self._config, self._socket))
            await self._see_through(transfer)
            sent, problem = transfer.outcome()
        except (FecError, OSError) as error:
            problem = str(error)
        if problem or not sent:
            was_refused = bool(sent and transfer.was_refused)
            await self._in_books(self._inventory.abandon, batch, was_refused)
            is_known = batch.listing.missing or all(file.failures for file in batch.files)
            self._note_failure(None if is_known else problem)
            return None
        names = await self._in_books(self._inventory.finish, batch, numbering)
        self._failures, self._problem, stats.last_success = 0, None, time.time()
        stats.broadcasts += 1
        stats.files += len(names)
        stats.bytes += sent.bytes
        return OutboxReport(numbering.outbox, numbering.number, names, sent)

    async def _see_through(self, transfer: Transfer) -> None:
        """The ending of a one-way broadcast goes on beside the next."""
        errors: list[Exception] = []

        async def run() -> None:
            try:
                await transfer.run()
            except Exception as error:
                errors.append(error)
            finally:
                transfer.has_sent.set()

        self._transfer, task = transfer, self._tasks.create_task(run())
        await (asyncio.wait([task]) if self._config.has_feedback else transfer.has_sent.wait())
        self._count_progress()
        self._transfer = self._counted = None
        if errors:
            raise errors[0]

    def _count_progress(self) -> None:
        if now := self.progress():
            self.stats.add_progress(self._counted, now)
            self._counted = now

    def _note_failure(self, problem: str | None) -> None:
        self._failures += 1
        self.stats.broadcasts_failed += 1
        if problem and not self._problem:
            self._problem = problem
            log.warning("%s; trying again until it works", problem)

    async def _move(self, done: Path) -> None:
        while True:
            if moves := await self._in_books(self._inventory.take_moves):
                move_all = functools.partial(self._move_all, moves, done)
                outcomes = await self._workers.run(Lane.WRITING, move_all)
                await self._in_books(self._inventory.finish_moves, outcomes)
            await asyncio.sleep(_TICK)

    def _move_all(self, moves: dict[Waiting, Any], done: Path) -> dict[Waiting, bool | OSError]:
        outcomes: dict[Waiting, bool | OSError] = {}
        for file, status in itertools.takewhile(lambda _: not self._stop.is_set(), moves.items()):
            if self._folder.is_behind_link(file.name):
                outcomes[file] = False
                continue
            try:
                outcomes[file] = move(self._folder.path_of(file.name), status, done, file.name)
            except OSError as error:
                outcomes[file] = error.with_traceback(None)
        return outcomes

    async def _give_signs_of_life(self, record: Record) -> None:
        packer, socket = Packer(self._config.key, time.time()), self._socket
        header = Header(Kind.SIGN_OF_LIFE, packer.session, 0)
        for count in itertools.count():
            sign = SignOfLife(record.finished, math.ceil(self._config.outage))
            with contextlib.suppress(FecError):  # the next broadcast will say what is wrong
                socket.send(
                    packer.pack(header, count % 2**32, Packets.of([sign.encode()])), socket.peer
                )
            await asyncio.sleep(SIGN_INTERVAL)
