import asyncio
import math
import threading
from types import SimpleNamespace

import pytest

from fecstream.core import Core, Job, Lane, Transmit
from fecstream.errors import ClosedError
from fecstream.net import UdpSocket, driver
from fecstream.net.driver import Driver, clock
from fecstream.net.threads import Workers
from fecstream.packets import Packets
from tests.net.support import PATIENCE, collect, payloads, send_all, until

MIB = 1 << 20


class Scripted(Core):
    """Sends its `outbox`, and turns each packet and each tick into an event."""

    rate = deadline = math.inf
    is_full = False

    def __init__(self, outbox=()):
        super().__init__()
        self.outbox, self.batches = list(outbox), []

    def receive(self, packets, origin, now):
        self.batches.append(len(packets))
        self._events += packets.to_list()

    def tick(self, now, is_drained):
        self.deadline = math.inf
        self._events.append(("tick", is_drained))

    def poll_transmit(self, now, budget):
        count = max(1, budget // 1000)
        some, self.outbox = self.outbox[:count], self.outbox[count:]
        return Transmit(Packets.of(some)) if some else None


@pytest.fixture
async def drive(sender):
    """Runs a core on the sending socket. Gives the driver and its events."""
    drivers = []

    def start(core):
        events = []
        options = {"peer": sender.peer, "ring_size": MIB, "on_events": events.extend}
        drivers.append(Driver(core, sender, workers, **options))
        return drivers[-1], events

    async with Workers() as workers:
        yield start
        for each in drivers:
            each.close()


async def reach(running, condition):
    await asyncio.wait_for(running.until(condition), PATIENCE)


@pytest.mark.usefixtures("whole_turns")
async def test_a_sending_socket_can_be_read_in_bounded_batches(drive, sender, receiver):
    core = Scripted([b"ping"])
    core.batch_packets = 7
    running, events = drive(core)
    running.advance()
    assert collect(receiver, 1) == [b"ping"]
    send_all(receiver, payloads([10] * 30), sender.address)
    await reach(running, lambda: len(events) == 30)
    assert (events, max(core.batches) <= 7) == (payloads([10] * 30), True)


@pytest.mark.usefixtures("whole_turns")
async def test_a_full_socket_delays_packets_and_loses_none(drive, receiver, monkeypatch):
    send, packets = UdpSocket.send, payloads([1000] * 20)
    monkeypatch.setattr(UdpSocket, "send", lambda self, batch, *to: send(self, batch[:3], *to))
    running, _ = drive(Scripted(packets))
    running.advance()
    assert running.is_blocked
    await reach(running, lambda: not running.is_blocked)
    assert collect(receiver, 20) == packets


async def test_packets_keep_to_the_cores_rate(drive, receiver):
    core = Scripted(payloads([1000] * 11))
    core.rate, start = 1e6, clock()
    await reach(drive(core)[0], lambda: not core.outbox)
    assert clock() - start >= 0.079
    assert len(collect(receiver, 11)) == 11


@pytest.fixture
def stopped_clock(monkeypatch):
    """The drivers' time, which moves only as a test adds to it."""
    time = SimpleNamespace(now=clock())
    monkeypatch.setattr(driver, "clock", lambda: time.now)
    return time


async def test_a_turn_that_ran_out_of_time_lets_the_loop_come_round(drive, stopped_clock):
    core, done = Scripted(), []

    def work():
        stopped_clock.now += 0.002

    core.jobs += [Job(Lane.INLINE, work, lambda *_: done.append(1))] * 4
    running, _ = drive(core)
    running.advance()
    running._on_backlog()
    assert len(done) == 1
    running.advance()  # this caller may be about to block the loop
    assert len(done) == 2
    await reach(running, lambda: len(done) == 4)


async def test_saved_credit_leaves_in_short_sends(drive, stopped_clock, monkeypatch):
    sends, core = [], Scripted(payloads([1000]))
    monkeypatch.setattr(UdpSocket, "send", lambda _, run, *to: sends.append(len(run)) or len(run))
    core.rate = 80e6  # ten packets a millisecond
    running, _ = drive(core)
    running.advance()
    stopped_clock.now += 1
    core.outbox = payloads([1000] * 50)
    running.advance()
    assert sends == [1, 20, 20, 10]


async def test_a_full_core_gets_no_packets_and_is_told_that_some_wait(drive, sender, receiver):
    core = Scripted()
    core.is_full, core.deadline = True, clock() + 0.01
    running, events = drive(core)
    send_all(receiver, [b"waits"], sender.address)
    until(lambda: running._reader.backlog)
    await reach(running, lambda: events)
    core.is_full = False
    await reach(running, lambda: len(events) == 2)
    assert events == [("tick", False), b"waits"]


async def test_a_job_runs_in_its_lane_and_ends_on_the_loop(drive):
    core, seen, here = Scripted(), [], threading.get_ident()

    def done(ran_on, now):
        seen.append((ran_on == here, threading.get_ident() == here))

    core.jobs += [Job(lane, threading.get_ident, done) for lane in (Lane.INLINE, Lane.CODING)]
    await reach(drive(core)[0], lambda: len(seen) == 2)
    assert seen == [(True, True), (False, True)]


@pytest.mark.parametrize("lane", [Lane.INLINE, Lane.WRITING])
async def test_a_job_that_fails_stops_the_driver_unless_it_expects_to(drive, lane, tmp_path):
    core, errors, read = Scripted(), [], (tmp_path / "absent").read_bytes
    running, _ = drive(core)
    core.jobs.append(Job(lane, read, None, lambda error, now: errors.append(error)))
    await reach(running, lambda: errors)
    core.jobs.append(Job(lane, read, None))
    with pytest.raises(FileNotFoundError):
        await reach(running, lambda: False)


async def test_closing_wakes_whoever_waits(drive):
    running, _ = drive(Scripted())
    asyncio.get_running_loop().call_soon(running.close)
    waits = await asyncio.gather(running.run(), running.until(bool), return_exceptions=True)
    assert list(map(type, waits)) == [ClosedError] * 2
