"""The asyncio sender of a stream."""

import asyncio
import contextlib
import dataclasses
import itertools
import math
import time
from collections.abc import AsyncIterator, Collection, Iterable, Iterator
from typing import Any, cast

from fecstream.errors import ArgumentError, FecError
from fecstream.net import UdpSocket
from fecstream.net.addresses import is_group
from fecstream.net.driver import Driver, clock
from fecstream.net.threads import Workers
from fecstream.startup import sending
from fecstream.streams import shortcut
from fecstream.streams.config import SenderConfig
from fecstream.streams.sending.backlog import count_within
from fecstream.streams.sending.core import SenderStats, StreamSender
from fecstream.values import AddressLike, parse_address
from fecstream.warming import STREAM_SENDER
from fecstream.wire.frames import MAX_MESSAGE_SIZE
from fecstream.wire.objects import measure
from fecstream.wire.packer import Packer

BytesLike = bytes | bytearray | memoryview

_CHANGEABLE = ("loss", "repair", "rate", "block_size", "max_delay", "latency")
_REPORT_RING_SIZE = 2**20
_LARGE_BATCH, _LARGEST_BATCH = 32, 512  # messages
_BURST = 200e-6  # messages that follow a send this closely share a system call
_LONGEST_TURN = 0.001  # a loop that only sends lets other tasks run this often


class Sender:
    """Sends messages. Made by `open_sender`."""

    def __init__(self, socket: UdpSocket, workers: Workers, config: SenderConfig) -> None:
        packer = Packer(config.key, time.time())
        self._core = StreamSender(config, packer, clock(), is_group=is_group(socket.peer))
        ring_size = _REPORT_RING_SIZE if config.feedback else 0
        self._driver = Driver(self._core, socket, workers, peer=socket.peer, ring_size=ring_size)
        self._socket, self._loop = socket, asyncio.get_running_loop()
        self._burst_ends, self._busy_until, self._turn_ends = 0.0, 0.0, math.inf
        self._driver.advance()

    @property
    def stats(self) -> SenderStats:
        """A snapshot of the counters."""
        return dataclasses.replace(self._core.stats, send_errors=self._socket.send_errors)

    async def send(self, message: BytesLike) -> None:
        """Send up to 1 MiB as one message, waiting while the link is behind.

        If the call is cancelled, the message is not sent.
        """
        if type(message) is not bytes or len(message) > MAX_MESSAGE_SIZE:
            message = _checked(message)
        core = self._core
        if clock() < self._burst_ends and core.room > 0:
            core.write(message)
            return
        if core.room <= 0 or clock() > self._turn_ends:
            await self._wait_for_turn()
        if (now := clock()) < self._busy_until or self._driver.failure or self._driver.is_blocked:
            core.write(message)
        else:
            shortcut.write_and_send(core, self._socket, message, now)
        self._start_burst(now)

    async def send_many(self, messages: Iterable[BytesLike]) -> None:
        """Send each message in turn. After an error, those before it have been sent."""
        if isinstance(messages, BytesLike | str) or not isinstance(messages, Iterable):
            raise ArgumentError("send_many takes several messages; for one, use send")
        for batch in _batches(messages):
            while batch:
                if self._core.room <= 0 or clock() > self._turn_ends:
                    await self._wait_for_turn()
                count = count_within(batch, self._core.room)
                self._core.write_many(batch[:count])
                del batch[:count]
                if (now := clock()) > self._burst_ends:
                    self._start_burst(now)
        self._driver.advance()

    async def flush(self) -> None:
        """Send the repair for all messages so far now, and wait until it has left."""
        self._core.flush(clock())
        await self._drain()

    def configure(self, **options: Any) -> None:
        """Change `loss`, `repair`, `rate`, `block_size`, `max_delay` or `latency` from now on."""
        if fixed := options.keys() - _CHANGEABLE:
            raise ArgumentError(f"only {', '.join(_CHANGEABLE)} can change, not {min(fixed)}")
        if "latency" in options and not options["latency"] and self._core.config.latency:
            raise ArgumentError("a stream's latency can change, but not be taken away")
        if "loss" in options or "repair" in options:
            options = {"loss": None, "repair": None} | options
        self._core.configure(SenderConfig.merge(self._core.config, options), clock())
        self._driver.advance()

    def _has_room(self) -> bool:
        return self._core.room > 0

    async def _drain(self) -> None:
        await self._driver.until(lambda: self._core.is_idle and not self._driver.is_blocked)
        if self._driver.failure:
            raise self._driver.failure

    async def _wait_for_turn(self) -> None:
        await asyncio.sleep(0)
        await self._driver.until(self._has_room)

    def _start_burst(self, now: float) -> None:
        """Send what is queued. What comes right after waits, at most until the task yields."""
        if now >= self._busy_until:
            self._advance()
        if self._driver.failure:
            raise self._driver.failure.with_traceback(None)
        now = clock()
        self._burst_ends = now + (_LONGEST_TURN if now < self._busy_until else _BURST)
        if self._turn_ends == math.inf:
            self._turn_ends = now + _LONGEST_TURN
            self._loop.call_soon(self._end_turn)

    def _end_turn(self) -> None:
        self._burst_ends, self._turn_ends = 0.0, math.inf
        if not self._core.is_idle:
            self._advance()

    def _advance(self) -> None:
        """Right after a large batch, a message is likely to be the first of another."""
        before = self._core.stats.messages_sent
        self._driver.advance()
        if self._core.stats.messages_sent - before >= _LARGE_BATCH:
            self._busy_until = clock() + _BURST


@contextlib.asynccontextmanager
async def open_sender(
    address: AddressLike, *, config: SenderConfig | None = None, **options: Any
) -> AsyncIterator[Sender]:
    """Open a stream to `address`. The options are the fields of `SenderConfig`.

    Leaving the context sends all that is waiting and tells the receivers. If it is left by an
    exception, what is waiting still goes out, but the stream does not end cleanly; if by
    cancellation, it stops at once.
    """
    config = SenderConfig.merge(config, options)
    async with sending(parse_address(address), config, STREAM_SENDER) as (socket, workers):
        sender = Sender(socket, workers, config)
        with sender._driver:
            try:
                yield sender
            except Exception:
                with contextlib.suppress(FecError):
                    await sender.flush()
                raise
            sender._core.end(clock())
            await sender._drain()


async def wait_for_failure(sender: Sender) -> None:
    """For a caller that has nothing to send. The next `send` or `flush` raises the failure."""
    with contextlib.suppress(Exception):
        await sender._driver.run()


def _batches(messages: Iterable[BytesLike]) -> Iterator[list[bytes]]:
    """Checked messages, many at a time if they are all at hand. A generator may block between."""
    rest, size = iter(messages), _LARGEST_BATCH if isinstance(messages, Collection) else 1
    while batch := list(itertools.islice(rest, size)):
        plain = cast(list[bytes], batch)
        if set(map(type, batch)) == {bytes} and measure(plain)[1] <= MAX_MESSAGE_SIZE:
            yield plain
        else:
            yield from ([_checked(message)] for message in batch)


def _checked(message: BytesLike) -> bytes:
    try:
        view = memoryview(message)
    except TypeError:
        raise ArgumentError(f"a message is bytes-like, not {type(message).__name__}") from None
    if view.format == "O":
        raise ArgumentError("a message is bytes-like, not an array of objects")
    if view.nbytes > MAX_MESSAGE_SIZE:
        raise ArgumentError(f"a message holds at most 1 MiB, and this one has {view.nbytes} bytes")
    return view.tobytes()
