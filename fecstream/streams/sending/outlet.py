"""Drives a `StreamSender` from the loop, with one timer."""

import asyncio
import dataclasses
import math
import time
from time import monotonic

from fecstream.errors import ClosedError, FecError
from fecstream.net import Pacer, UdpSocket
from fecstream.net.worker import Worker, is_light
from fecstream.packets import Packets
from fecstream.streams.config import SenderConfig
from fecstream.streams.sending.core import Encoding, SenderStats, StreamSender
from fecstream.values import Address
from fecstream.wire.packer import Packer

MESSAGE_COST = 64
"""What a waiting message counts for beside its bytes, so that empty ones are bounded too."""
_TIMER_STEP = 0.001
_ENDING_PAUSE = 0.003
_LONGEST_TURN = 0.001
_PACKETS_PER_STEP = 256


class Outlet:
    """Callers append to `waiting` while there is `room`, and call `advance`."""

    def __init__(self, socket: UdpSocket, to: Address, config: SenderConfig, worker: Worker):
        self.to = to
        self.waiting: list[bytes] = []
        self.room = 0
        self.failure: FecError | None = None
        self._socket, self._worker = socket, worker
        self._loop = asyncio.get_running_loop()
        self._core = StreamSender(Packer(config.key, time.time()), config.packet_size, monotonic())
        self._pacer = Pacer(config.rate)
        self._admitted: Packets | None = None  # paid for, but the socket was full
        self._leaving = 0  # the room that the outbox's messages take
        self._is_encoding = False
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due = math.inf
        self._idle = asyncio.Event()  # set while everything handed over has left
        self.configure(config)

    @property
    def stats(self) -> SenderStats:
        return dataclasses.replace(self._core.stats, send_errors=self._socket.send_errors)

    @property
    def taken(self) -> int:
        """The messages handed over so far."""
        return self._core.stats.messages_sent + len(self.waiting)

    def configure(self, config: SenderConfig) -> None:
        self._take_waiting(monotonic())
        self._core.configure(config, config.block_size, config.max_delay)
        self._pacer.rate = config.rate
        # About 50 ms of a paced link: enough for efficient blocks, little enough to stay live.
        self._capacity = int(min(2**19, max(2**15, config.rate / 8 * 0.05)))
        self.room = min(self.room, self._capacity)
        self.advance()

    def send_alone(self, message: bytes, now: float) -> bool:
        """A shortcut past `waiting`, if nothing is ahead of `message`. Returns whether it left."""
        core = self._core
        if self.waiting or core.outbox or self._admitted or self._pacer.delay(now):
            return False
        packet = core.lone_packet(message, now)
        if packet is None or not self._socket.try_send(packet, self.to):
            return False
        self._pacer.charge(len(packet), now)
        core.stats.packets += 1
        core.stats.bytes += len(packet)
        core.sent_alone(message, now)
        if core.outbox or not now < self._timer_due <= core.deadline:
            self.advance()
        return True

    def advance(self) -> None:
        """Send all that may leave now, and arrange to be called when there is more to do."""
        if self._is_encoding or self.failure:
            return
        try:
            due = self._send_what_is_due()
        except FecError as error:
            self.stop(error)
        else:
            if due < self._timer_due:
                self._set_timer(due)

    async def drain(self) -> None:
        """Wait until everything handed over has left."""
        self.advance()
        await self._idle.wait()
        if self.failure:
            raise self.failure

    async def flush(self) -> None:
        await self.drain()
        self._take_waiting(monotonic())
        self._core.flush()
        await self.drain()

    async def end(self) -> None:
        """Flush, and tell the receivers that the stream is over."""
        await self.flush()
        for copy in range(self._core.ending_copies):
            await asyncio.sleep(_ENDING_PAUSE if copy else 0)
            self._core.end(monotonic())
            await self.drain()

    def stop(self, failure: FecError | None = None) -> None:
        self.failure = self.failure or failure or ClosedError("the sender is closed")
        self.room = 0
        self._idle.set()
        if self._timer:
            self._timer.cancel()

    def _send_what_is_due(self) -> float:
        """Returns when to go on."""
        outbox = self._core.outbox
        turn_ends = monotonic() + _LONGEST_TURN
        while (now := monotonic()) < turn_ends or not (outbox or self._admitted):
            if self._admitted:
                if not self._transmit(self._admitted):
                    return self._busy_until(now + _TIMER_STEP)
            elif not outbox:
                self.room += self._leaving
                self._leaving = self._capacity - self.room
                self._take_waiting(now)  # first, so that no message waits for a block's repair
                self._core.tick(now)
                if not outbox:
                    self.room, self._leaving = self._capacity, 0
                    self._idle.set()
                    return self._core.deadline
            elif isinstance(first := outbox[0], Encoding):
                if not is_light(first.header.k, first.header.repair, first.symbol_size):
                    self._is_encoding = True
                    self._worker.run(first.run).add_done_callback(self._encoded)
                    return self._busy_until(math.inf)
                outbox[0] = first.run()
            elif not (count := self._pacer.admit(first.lengths[:_PACKETS_PER_STEP], now)):
                return self._busy_until(now + max(_TIMER_STEP, self._pacer.delay(now)))
            elif count == len(first):
                self._admitted = first
                outbox.popleft()
            else:
                self._admitted, outbox[0] = first[:count], first[count:]
        return self._busy_until(now)

    def _busy_until(self, due: float) -> float:
        self._idle.clear()
        return due

    def _take_waiting(self, now: float) -> None:
        if self.waiting:
            self._core.send(self.waiting, now)
            self.waiting.clear()

    def _transmit(self, packets: Packets) -> bool:
        sent = self._socket.send(packets, self.to)
        self._core.stats.packets += sent
        self._admitted = packets[sent:] if sent < len(packets) else None
        self._core.stats.bytes += packets.size - (self._admitted.size if self._admitted else 0)
        return self._admitted is None

    def _encoded(self, encoding: "asyncio.Future[Packets]") -> None:
        self._is_encoding = False
        if error := encoding.exception():
            self.stop(FecError(f"encoding failed: {error!r}"))
        else:
            self._core.outbox[0] = encoding.result()
            self.advance()

    def _set_timer(self, due: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer_due = due
        delay = due - monotonic()
        # A timer that fires early would otherwise spin until its time has come.
        self._timer = self._loop.call_later(max(delay, _TIMER_STEP) * (delay > 0), self._on_timer)

    def _on_timer(self) -> None:
        self._timer, self._timer_due = None, math.inf
        self.advance()
