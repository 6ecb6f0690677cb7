"""Runs a core on an event loop, with one timer: the only place where cores meet the world."""

import asyncio
import functools
import math
from collections import deque
from collections.abc import Callable
from time import perf_counter as clock  # Windows' `monotonic` moves in steps of 16 ms
from typing import Any, Generic, Self

from fecstream.core import Core, Event, Job, Lane, Transmit
from fecstream.errors import ClosedError
from fecstream.net.pacer import Pacer
from fecstream.net.reader import SocketReader
from fecstream.net.ring import Arrival
from fecstream.net.sockets import UdpSocket
from fecstream.net.threads import Workers
from fecstream.net.waker import Waker
from fecstream.values import Address

__all__ = ["Driver", "clock"]

_LONGEST_TURN = 0.001
_LONGEST_OWN_TURN = 0.004  # on a loop that runs nobody else's tasks
_TIMER_STEP = 0.001
_SHORT_SLEEP = 0.005
_PATH_INTERVAL = 0.5  # between looks at the path's MTU
# A drop rule at either end takes a segmented send whole, so only rates that need it get it.
_SEGMENTING_RATE = 40_000  # packets a second
_BYTES_PER_TAKE = 2**21
_LONGEST_SEND = 0.002  # of the link's time, since the system works on each packet within the call


class Driver(Generic[Event]):
    """Feeds a core, runs its jobs, paces its packets to `peer`, and hands its events on.

    With a `ring_size` it also reads the socket. Several drivers may send on one socket, but only
    one may read it. Whoever changes the core from outside calls `advance` next. A `peer` that is
    the socket's own moves with it. While a task waits, `preview` is shown the core's next packet
    as it arrives. If it returns true, that task runs before the core does.
    """

    def __init__(
        self,
        core: Core[Event],
        socket: UdpSocket,
        workers: Workers,
        *,
        peer: Address | None = None,
        ring_size: int = 0,
        has_own_loop: bool = False,
        on_events: Callable[[list[Event]], None] | None = None,
        preview: Callable[[bytes], bool] | None = None,
    ) -> None:
        self._peer = None if peer == socket.peer else peer
        self._path_due, self._packet_limit = -math.inf, 0
        self.failure: BaseException | None = None
        """Why it has stopped: an error, or `ClosedError` after `close`."""
        self.waker = Waker()
        """Wakes after each turn."""
        self._core, self._socket, self._workers = core, socket, workers
        self._on_events, self._preview = on_events, preview
        self._loop = asyncio.get_running_loop()
        self._turn = _LONGEST_OWN_TURN if has_own_loop else _LONGEST_TURN
        self._pacer = Pacer()
        self._reader = SocketReader(socket, ring_size, self._on_backlog) if ring_size else None
        self._arrivals: deque[Arrival] = deque()
        self._next_read = -math.inf
        self._unsent: Transmit | None = None  # paid for, but the socket was full
        self._timer: asyncio.Handle | None = None
        self._timer_due = math.inf
        self._asleep_since: float | None = None  # during a short sleep
        self._is_in_turn = False
        self._is_resting = False  # from a turn that ran out of time until the loop has come round
        self._stopped = asyncio.Event()

    @property
    def peer(self) -> Address:
        return self._peer or self._socket.peer

    @peer.setter
    def peer(self, peer: Address) -> None:
        self._peer = peer

    @property
    def is_blocked(self) -> bool:
        """Is it holding packets that the socket had no room for?"""
        return self._unsent is not None

    def advance(self) -> None:
        """Take a turn: do what can be done in a moment, and arrange for the rest."""
        if self.failure or self._is_in_turn:
            return
        self._is_in_turn = True
        try:
            self._set_timer(self._take_turn())
        except Exception as error:
            self.close(error)
        finally:
            self._is_in_turn = False
        self.waker.wake()

    async def until(self, condition: Callable[[], object]) -> None:
        """Wait for something that turns bring about. Raises `failure` if it stops first."""
        self.advance()
        while not condition():
            if self.failure:
                raise self.failure.with_traceback(None)
            await self.waker.wait()

    async def run(self) -> None:
        """Wait for as long as it runs, and raise what stops it."""
        await self._stopped.wait()
        assert self.failure is not None
        raise self.failure

    def count_overflows(self) -> None:
        """Bring the core up to date on the packets that never reached it."""
        if self._reader:
            self._core.note_overflows(self._socket.kernel_drops, self._reader.overflows)

    def close(self, failure: BaseException | None = None) -> None:
        self.count_overflows()
        self.failure = self.failure or failure or ClosedError("the connection is closed")
        if self._timer:
            self._timer.cancel()
        if self._reader:
            self._reader.close()
        self._reader = self._on_events = self._preview = self._timer = None
        self._arrivals.clear()
        self._stopped.set()
        self.waker.wake()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _on_backlog(self) -> None:
        may_preview = self.waker.has_waiters and not self._arrivals
        if may_preview and self._preview and self._reader and self._preview(self._reader.peek()):
            self.waker.wake()
            self._loop.call_soon(self.advance)
        elif not self._is_resting:
            self.advance()

    def _take_turn(self) -> float:
        """Returns when the next is due."""
        core, turn_ends = self._core, clock() + self._turn
        if turn_ends > self._path_due:
            self._fit_packets(turn_ends)
        while (now := clock()) < turn_ends and not self.failure:
            if events := core.poll_events():
                if self._on_events:
                    self._on_events(events)
                if self.waker.has_waiters:  # they go first, since the rest can wait
                    return now
            elif core.jobs:
                self._start(core.jobs.popleft())
            elif not (self._transmit(now) | self._receive(now) | self._tick() or core.jobs):
                pause = self._pacer.delay(now)
                next_read = self._next_read if self._next_read > now else math.inf
                return min(core.deadline, now + pause if pause else math.inf, next_read)
        self._is_resting = True
        return now

    def _fit_packets(self, now: float) -> None:
        self._path_due = now + _PATH_INTERVAL
        if self._socket.limits and self.peer.port:
            limit = self._socket.limits.largest_packet(self.peer)
            if limit != self._packet_limit:
                self._packet_limit = limit
                self._core.limit_packet_size(limit)

    def _transmit(self, now: float) -> bool:
        if self._unsent:
            return False
        self._pacer.set_rate(rate := self._core.rate, now)
        budget = math.ceil(min(self._pacer.budget(now), rate / 8 * _LONGEST_SEND))
        if not budget or (transmit := self._core.poll_transmit(now, budget)) is None:
            return False
        self._send(transmit)
        self._pacer.charge(transmit.packets.size, now)
        return True

    def _send(self, transmit: Transmit) -> None:
        packets, to = transmit.packets, transmit.to or self.peer
        is_fast = self._core.rate > _SEGMENTING_RATE * 8 * packets.lengths.item(0)
        sent = self._socket.send(packets, to, is_fast)
        self._unsent = rest = Transmit(packets[sent:], transmit.to) if sent < len(packets) else None
        if rest:
            self._start(Job(Lane.NETWORK, self._socket.wait_for_room, lambda *_: self._send(rest)))

    def _receive(self, now: float) -> bool:
        core, reader, arrivals = self._core, self._reader, self._arrivals
        if reader is None or core.is_full:
            return False
        if not arrivals:
            if now < self._next_read or (not reader.backlog and reader.sleep()):
                return False
            if reader.backlog <= _BYTES_PER_TAKE:  # or a busy link would be read in crumbs
                self._next_read = now + core.batch_delay
            arrivals.extend(reader.take(_BYTES_PER_TAKE))
        origin, packets = arrivals.popleft()
        if len(packets) > core.batch_packets:
            arrivals.appendleft(Arrival(origin, packets[core.batch_packets :]))
            packets = packets[: core.batch_packets]
        core.receive(packets, origin, clock())  # `now` may be from before they arrived
        return True

    def _tick(self) -> bool:
        if (now := clock()) < self._core.deadline:
            return False
        self.count_overflows()
        is_behind = now >= self._next_read and self._reader and self._reader.backlog
        self._core.tick(now, is_drained=not (self._arrivals or is_behind))
        return True

    def _start(self, job: Job[Any]) -> None:
        if job.lane is Lane.INLINE:
            _conclude(job, job.run)
        else:
            running = self._workers.run(job.lane, job.run)
            running.add_done_callback(functools.partial(self._finish, job))

    def _finish(self, job: Job[Any], finished: "asyncio.Future[Any]") -> None:
        finished.exception()  # so that it counts as seen, even if nobody is left to tell
        if self.failure:
            return
        try:
            _conclude(job, finished.result)
        except Exception as failure:
            self.close(failure)
        if not self._is_resting:
            self.advance()

    def _set_timer(self, due: float) -> None:
        if due >= self._timer_due or self.failure:
            return
        if self._timer:
            self._timer.cancel()
        now = clock()
        self._timer_due, delay = due, due - now
        self._asleep_since = now if 0 < delay < _SHORT_SLEEP else None
        # A timer that fires early would otherwise spin until its time has come.
        self._timer = self._loop.call_later(max(delay, _TIMER_STEP) * (delay > 0), self._on_timer)

    def _on_timer(self) -> None:
        self._timer, self._timer_due, self._is_resting = None, math.inf, False
        if self._asleep_since is not None:
            self._pacer.note_sleep(clock() - self._asleep_since)
        self.advance()


def _conclude(job: Job[Any], get_result: Callable[[], Any]) -> None:
    try:
        result = get_result()
    except OSError as error:
        if job.failed is None:
            raise
        job.failed(error, clock())
    else:
        job.done(result, clock())
