"""The asyncio receiver of streams."""

import asyncio
import contextlib
import sys
from collections.abc import AsyncIterator
from numbers import Integral
from typing import Any, Self

from fecstream.errors import ArgumentError, ClosedError, FecError
from fecstream.net import UdpSocket
from fecstream.net.driver import Driver, clock
from fecstream.net.threads import Workers
from fecstream.startup import listening
from fecstream.streams.config import ReceiverConfig
from fecstream.streams.events import End, Event, Output, ReceiverStats
from fecstream.streams.receiving.core import RING_SIZE, StreamReceiver
from fecstream.streams.receiving.queue import EventQueue
from fecstream.streams.shortcut import EarlyDelivery
from fecstream.values import Address, AddressLike, parse_address
from fecstream.warming import STREAM_RECEIVER
from fecstream.wire.counters import snapshot

_READS_PER_TURN = 1024


class Receiver:
    """Receives the messages of any number of senders. Made by `open_receiver`.

    Every way of reading takes from one queue, and a cancelled read takes nothing.
    """

    def __init__(self, socket: UdpSocket, workers: Workers, config: ReceiverConfig) -> None:
        self.address: Address = socket.address
        """As bound."""
        share = config.memory_limit // 2  # for the core, and as much for messages not yet read
        self._core = StreamReceiver(config, share, clock())
        self._queue = queue = EventQueue(share, self._core.stats)
        self._core.consumer_room = lambda: queue.room
        self._once, self._has_ended = config.once, False
        self._until_pause = _READS_PER_TURN
        self._shortcut = shortcut = EarlyDelivery(self._core, self._deliver)
        self._driver = Driver(
            self._core,
            socket,
            workers,
            ring_size=RING_SIZE,
            on_events=shortcut.on_events,
            preview=shortcut.preview,
        )

    @property
    def stats(self) -> ReceiverStats:
        """A snapshot of the counters."""
        self._driver.count_overflows()
        stats = snapshot(self._core.stats)
        stats.messages_received += self._shortcut.uncounted
        return stats

    async def recv(self) -> bytes:
        """The next message. Raises `ClosedError` when there will be no more."""
        if unread := self._queue.unread:
            return unread.pop()
        if self._until_pause < 0:
            await self._pause()
        while (message := self._queue.take_message()) is None:
            await self._wait()
        self._until_pause -= 1 + len(self._queue.unread)
        return message

    async def recv_many(self, limit: int | None = None) -> list[bytes]:
        """All the messages that are ready, up to `limit`. Waits for the first."""
        if limit is not None and not (isinstance(limit, Integral) and limit >= 1):
            raise ArgumentError(f"limit must be a whole number of 1 or more, not {limit!r}")
        self._until_pause -= 1
        if self._until_pause < 0:
            await self._pause()
        return [await self.recv(), *self._queue.take_messages((limit or sys.maxsize) - 1)]

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> bytes:
        try:
            return await self.recv()
        except ClosedError:
            raise StopAsyncIteration from None

    def events(self) -> AsyncIterator[Event]:
        """Messages with their details, and the gaps and ends among them."""
        return _Events(self)

    async def _pause(self) -> None:
        """A reader that always finds a message waiting must still let other tasks run."""
        self._until_pause = _READS_PER_TURN
        await asyncio.sleep(0)

    def _wait(self) -> "asyncio.Future[None]":
        self._until_pause = _READS_PER_TURN
        if self._has_ended:
            raise ClosedError("the sender has ended")
        if isinstance(failure := self._driver.failure, ClosedError):
            raise ClosedError("the receiver is closed")
        if failure:
            raise FecError(f"the receiver failed: {failure!r}") from failure
        return self._driver.waker.wait()

    def _deliver(self, events: list[Output]) -> None:
        if self._has_ended:
            return
        for index, event in enumerate(events if self._once else ()):
            if type(event) is End:
                events, self._has_ended = events[: index + 1], True
                break
        self._queue.put(events, self._core.overdraft)


class _Events:
    """Not a generator, which a cancelled read would end."""

    def __init__(self, receiver: Receiver) -> None:
        self._receiver = receiver

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Event:
        receiver = self._receiver
        receiver._until_pause -= 1
        if receiver._until_pause < 0:
            await receiver._pause()
        while (event := receiver._queue.take_event()) is None:
            try:
                await receiver._wait()
            except ClosedError:
                raise StopAsyncIteration from None
        return event


@contextlib.asynccontextmanager
async def open_receiver(
    address: AddressLike, *, config: ReceiverConfig | None = None, **options: Any
) -> AsyncIterator[Receiver]:
    """Listen for streams on `address`. The options are the fields of `ReceiverConfig`."""
    config = ReceiverConfig.merge(config, options)
    async with listening(parse_address(address), config, STREAM_RECEIVER) as (socket, workers):
        receiver = Receiver(socket, workers, config)
        with receiver._driver:
            yield receiver
            receiver._driver.advance()  # a reliable sender waits to hear that its end arrived
