"""The asyncio receiver of streams."""

import asyncio
import contextlib
import itertools
from collections.abc import AsyncIterator
from typing import Any, Self

from fecstream.errors import ArgumentError, ClosedError, FecError
from fecstream.startup import listening
from fecstream.streams.config import ReceiverConfig
from fecstream.streams.events import End, Event, Output, ReceiverStats
from fecstream.streams.receiving.intake import Intake
from fecstream.streams.receiving.queue import Mailbox
from fecstream.values import Address, AddressLike, parse_address

_READS_PER_TURN = 1024


class Receiver:
    """Receives the messages of any number of senders. Made by `open_receiver`.

    Every way of reading takes from one queue, and a cancelled read takes nothing.
    """

    def __init__(self, address: Address, config: ReceiverConfig, intake: Intake) -> None:
        self.address = address
        """As bound."""
        self._intake, self._once = intake, config.once
        self._mailbox = Mailbox(config.memory_limit // 2, intake.core.stats)
        self._loop = asyncio.get_running_loop()
        self._waiters: list[asyncio.Future[None]] = []  # an Event wakes a reader more slowly
        self._over: FecError | None = None
        self._until_pause = _READS_PER_TURN

    @property
    def stats(self) -> ReceiverStats:
        """A snapshot of the counters."""
        return self._intake.stats

    async def recv(self) -> bytes:
        """The next message. Raises `ClosedError` when there will be no more."""
        self._until_pause -= 1
        if self._until_pause < 0:
            await self._pause()
        while (message := self._mailbox.take_message()) is None:
            await self._wait()
        return message

    async def recv_many(self, limit: int | None = None) -> list[bytes]:
        """All the messages that are ready, up to `limit`. Waits for the first."""
        if limit is not None and limit < 1:
            raise ArgumentError(f"limit must be 1 or more, not {limit}")
        first = await self.recv()
        others = iter(self._mailbox.take_message, None)
        return [first, *itertools.islice(others, limit and limit - 1)]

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
        if self._over:
            raise self._over.with_traceback(None)
        waiter: asyncio.Future[None] = self._loop.create_future()
        self._waiters = [*(other for other in self._waiters if not other.done()), waiter]
        return waiter

    def _wake(self) -> None:
        for waiter in self._waiters:
            if not waiter.done():
                waiter.set_result(None)

    def _deliver(self, events: list[Output]) -> None:
        if not events or self._over:
            return
        for event in events:
            if self._once and type(event) is End:
                del events[events.index(event) + 1 :]
                self._finish(ClosedError("the sender has ended"))
                break
        self._mailbox.put(events)
        self._wake()

    def _finish(self, reason: FecError) -> None:
        self._over = self._over or reason
        self._wake()

    def _stopped(self, task: "asyncio.Task[Any]") -> None:
        if task.cancelled():
            self._finish(ClosedError("the receiver is closed"))
            return
        failure = FecError(f"the receiver failed: {task.exception()!r}")
        failure.__cause__ = task.exception()
        self._finish(failure)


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
        while (event := receiver._mailbox.take_event()) is None:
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
    async with listening(parse_address(address), config) as (socket, worker):
        with contextlib.closing(Intake(socket, config, worker)) as intake:
            receiver = Receiver(socket.address, config, intake)
            task = asyncio.create_task(intake.run(receiver._deliver), name="fecstream-receiver")
            task.add_done_callback(receiver._stopped)
            try:
                yield receiver
            finally:
                task.cancel()
                await asyncio.wait([task])
