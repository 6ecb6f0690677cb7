"""The asyncio sender of a stream."""

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator, Iterable, Sized
from time import monotonic
from typing import Any

from fecstream.errors import ArgumentError, FecError
from fecstream.startup import sending
from fecstream.streams.config import SenderConfig
from fecstream.streams.frames import MAX_MESSAGE_SIZE
from fecstream.streams.gauge import Gauge
from fecstream.streams.sending.core import SenderStats
from fecstream.streams.sending.outlet import MESSAGE_COST, Outlet
from fecstream.values import AddressLike, parse_address

BytesLike = bytes | bytearray | memoryview

_CHANGEABLE = ("loss", "repair", "rate", "block_size", "max_delay")
_QUIET_BURST = 32  # messages
_BURST = 200e-6  # on a busy stream, messages that follow a send this closely share a system call
_LONGEST_TURN = 0.001  # a loop that only sends lets other tasks run this often


class Sender:
    """Sends messages. Made by `open_sender`."""

    def __init__(self, outlet: Outlet, config: SenderConfig) -> None:
        self._outlet, self._config = outlet, config
        self._loop = asyncio.get_running_loop()
        self._gauge = Gauge(_QUIET_BURST)
        self._burst_ends = self._time_sending = 0.0
        self._turn_ends = math.inf

    @property
    def stats(self) -> SenderStats:
        """A snapshot of the counters."""
        return self._outlet.stats

    async def send(self, message: BytesLike) -> None:
        """Send up to 1 MiB as one message, waiting while the link is behind.

        If the call is cancelled, the message is not sent.
        """
        if type(message) is not bytes or len(message) > MAX_MESSAGE_SIZE:
            message = _checked(message)
        outlet = self._outlet
        called = now = monotonic()
        if outlet.room <= 0 or now > self._turn_ends:
            await self._wait_for_room()
            now = monotonic()
        is_first = now > self._burst_ends
        if not (is_first and outlet.send_alone(message, now)):
            outlet.waiting.append(message)
            outlet.room -= len(message) + MESSAGE_COST
        if is_first:
            self._finish_first(called)

    async def send_many(self, messages: Iterable[BytesLike]) -> None:
        """Send each message in turn. After an error, those before it have been sent."""
        if isinstance(messages, BytesLike | str) or not isinstance(messages, Iterable):
            raise ArgumentError("send_many takes several messages; for one, use send")
        if isinstance(messages, Sized) and len(messages) > _QUIET_BURST:
            self._gauge.expect_flood(self._outlet.taken, monotonic() - self._time_sending)
        for message in messages:
            await self.send(message)
        self._outlet.advance()

    async def flush(self) -> None:
        """Close the open block now, and wait until its repair has left."""
        await self._outlet.flush()

    def configure(self, **options: Any) -> None:
        """Change `loss`, `repair`, `rate`, `block_size` or `max_delay` from the next message on."""
        if fixed := options.keys() - _CHANGEABLE:
            raise ArgumentError(f"only {', '.join(_CHANGEABLE)} can change, not {min(fixed)}")
        if "loss" in options or "repair" in options:
            options = {"loss": None, "repair": None} | options
        self._config = SenderConfig.merge(self._config, options)
        self._outlet.configure(self._config)

    async def _wait_for_room(self) -> None:
        await asyncio.sleep(0)
        while self._outlet.room <= 0:
            await self._outlet.drain()

    def _finish_first(self, called: float) -> None:
        """See the first message of a burst off, and decide whether the next ones go together."""
        outlet = self._outlet
        if outlet.waiting:
            outlet.advance()
        now = monotonic()
        # The gauge's clock stops inside `send`, or slow sends would pass for a quiet stream.
        self._time_sending += now - called
        is_quiet = self._gauge.is_quiet(outlet.taken, now - self._time_sending)
        self._burst_ends = 0.0 if is_quiet else now + _BURST
        if self._turn_ends == math.inf:
            self._turn_ends = now + _LONGEST_TURN
            self._loop.call_soon(self._end_turn)
        if outlet.failure:
            raise outlet.failure

    def _end_turn(self) -> None:
        self._turn_ends = math.inf
        if self._outlet.waiting:
            self._outlet.advance()
        self._burst_ends = 0.0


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
    async with sending(parse_address(address), config) as (socket, worker):
        outlet = Outlet(socket, socket.peer, config, worker)
        try:
            yield Sender(outlet, config)
        except Exception:
            with contextlib.suppress(FecError):
                await outlet.flush()
            raise
        else:
            await outlet.end()
        finally:
            outlet.stop()


def _checked(message: BytesLike) -> bytes:
    try:
        view = memoryview(message)
    except TypeError:
        raise ArgumentError(f"a message is bytes-like, not {type(message).__name__}") from None
    if view.nbytes > MAX_MESSAGE_SIZE:
        raise ArgumentError(f"a message holds at most 1 MiB, and this one has {view.nbytes} bytes")
    return view.tobytes()
