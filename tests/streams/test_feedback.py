"""Streams whose receivers report."""

import asyncio
import contextlib
import itertools
import math
import random

import pytest

from fecstream import Drop, NetworkError, open_receiver, open_sender
from fecstream.emulation import open_proxy
from fecstream.streams.format import MAX_HOLES, RESENT
from fecstream.wire.header import Kind
from tests.forging import fields
from tests.network import network_or_skip
from tests.simulation import NOWHERE
from tests.streams.duplex import Duplex
from tests.streams.simulation import Simulation, numbered
from tests.streams.test_over_sockets import HERE, until, use_stock_buffer

FAR, LOSSY = {"delay": 0.05}, {"delay": 0.05, "loss": 0.1}


@pytest.mark.parametrize(
    ("link", "options", "most"),
    [
        (FAR, {"latency": 0.4}, 0.03),
        (FAR, {}, 0.06),
        (LOSSY, {"latency": 0.4, "key": bytes(32)}, 0.16),
        (LOSSY, {"latency": 0.15}, 0.42),
    ],
)
def test_repair_follows_the_loss(link, options, most):
    world = Duplex(feedback=True, **options)
    station = world.add_receiver(link)
    world.send(1500, 500, size=500, burst=3)
    stats = world.sender.stats
    assert stats.loss == pytest.approx(link.get("loss", 0), abs=0.03)
    assert stats.round_trip == pytest.approx(0.1, abs=0.01)
    world.close()
    repair, missed, *_ = world.outcome(station)
    assert (missed, station.ends) == (0, [True])
    assert repair < most


def test_scattered_frames_are_sent_again_as_one_run():
    world, resent = Duplex(feedback=True, latency=0.4), []
    station = world.add_receiver(FAR)

    def drop(packet):
        kind, block, id, _ = fields(packet)
        if kind == Kind.LIVE_FRAME and int.from_bytes(packet[22:24], "little") & RESENT:
            resent.append((block, id))
            return False
        return kind == Kind.LIVE_FRAME and block + id in (700, 702, 705)

    station.drop = drop
    world.send(1000, 500, size=100, burst=10)
    world.close()
    assert (resent, world.outcome(station).missed) == ([(700, 0), (700, 2), (700, 5)], 0)


@pytest.mark.parametrize(("burst", "count", "most"), [(10, 4500, 0.002), (30, 3000, 0.05)])
def test_bursts_of_loss_do_not_slow_a_live_stream(burst, count, most):
    world = Duplex(feedback=True, latency=0.4)
    station = world.add_receiver(LOSSY | {"burst": burst})
    world.send(count, 500, size=1316, burst=2)
    assert world.sender.rate > 10e6
    world.close()
    assert world.outcome(station).missed < most


def test_jitter_does_not_slow_a_live_stream():
    world = Duplex(seed=2, feedback=True, latency=0.4)
    station = world.add_receiver({"delay": 0.02, "jitter": 0.05})
    world.send(1800, 300, size=1200, burst=3)
    assert world.sender.rate > 10e6
    world.close()
    assert world.outcome(station).missed == 0


@pytest.mark.parametrize("latency", [None, 0.4])
def test_a_stream_goes_on_when_reports_stop(latency):
    world = Duplex(feedback=True, latency=latency)
    station = world.add_receiver(LOSSY)
    station.drop_report = lambda _: world.now > 1
    world.send(600, 100, size=500)
    world.close()
    assert (world.outcome(station).missed, station.ends) == (0, [True])
    assert world.sender.stats.receivers == 0


@pytest.mark.parametrize("stop", [0.7, 0.85])
def test_blocks_that_waited_for_requests_get_repair_when_reports_stop(stop):
    world = Duplex(feedback=True, latency=0.4)
    station = world.add_receiver({"delay": 0.005, "loss": 0.1})
    station.drop_report = lambda _: world.now > stop
    world.send(4500, 3000, burst=15)
    world.close()
    assert world.outcome(station).missed == 0


@pytest.mark.parametrize("is_flood", [True, False])
def test_only_a_sender_that_was_held_back_keeps_its_rate_when_reports_stop(is_flood):
    world = Duplex(feedback=True)
    station = world.add_receiver({"delay": 0.005, "rate": "5M"})
    world.flood(1200) if is_flood else world.send(100, 100)
    station.drop_report = lambda _: True
    world.send(50, 10)
    assert world.sender.stats.receivers == 0
    assert 2e6 < world.sender.rate < 8e6 if is_flood else world.sender.rate == math.inf


@pytest.mark.parametrize("latency", [None, 0.2])
def test_a_receiver_that_never_reports_needs_only_the_released_kinds(latency):
    world = Duplex(feedback=True, latency=latency)
    silent, released = world.add_receiver(LOSSY, feedback=False), world.add_receiver(LOSSY)
    released.drop = lambda packet: fields(packet)[0] > Kind.BROADCAST_END
    world.send(400, 100)
    world.close()
    for station in silent, released:
        assert (world.outcome(station).missed, station.ends, station.reports) == (0, [True], 0)


@pytest.mark.parametrize("options", [{}, {"latency": 0.4}, {"reliable": True}])
def test_a_slow_reader_slows_the_sender_and_loses_nothing(options):
    world = Duplex(feedback=True, **options)
    station = world.add_receiver({"delay": 0.005, "loss": 0.1}, read_rate=500, memory_limit="400kB")
    world.flood(2000, step=0.01)
    assert world.now > 2.5
    world.close()
    assert (station.core.stats.messages_received, station.gaps, station.ends) == (2000, [], [True])


def test_a_slow_reader_loses_nothing_that_follows_a_split_message():
    world = Duplex(reliable=True)
    station = world.add_receiver({"delay": 0.005}, read_rate=200, memory_limit="400kB")
    for _ in range(3):
        world.flood(150, step=0.01)
        world.flood(1, size=300_000, step=0.01)
    world.flood(50, step=0.01)
    world.close()
    assert (station.core.stats.messages_received, station.ends) == (503, [True])


@pytest.mark.parametrize("is_overflow", [True, False])
def test_what_a_receiver_drops_itself_is_only_sent_again(is_overflow):
    world, numbers = Duplex(feedback=True), itertools.count()
    station = world.add_receiver({"delay": 0.001})

    def drop(packet):
        is_dropped = next(numbers) % 200 >= 190
        station.core.stats.drops[Drop.KERNEL] += is_dropped and is_overflow
        return is_dropped

    station.drop = drop
    world.send(1000, 2000, burst=10)
    before = world.sender.stats.repair_packets - world.sender.stats.resent_packets
    world.send(1000, 2000, burst=10)
    after = world.sender.stats.repair_packets - world.sender.stats.resent_packets
    world.close()
    assert (after == before, world.outcome(station).missed) == (is_overflow, 0)


def test_more_holes_than_fit_in_a_report_are_all_mended_in_one_round_trip():
    world, count = Duplex(feedback=True, latency=0.4), 3 * MAX_HOLES
    station = world.add_receiver(FAR)
    world.send(500, 1000, size=20, burst=10)
    scattered = set(range(500, 500 + 2 * count, 2))

    def drop(packet):
        kind, block, id, _ = fields(packet)
        is_dropped = kind in (Kind.STREAM, Kind.LIVE_FRAME) and block + id in scattered
        if is_dropped:
            scattered.remove(block + id)
            station.core.stats.drops[Drop.KERNEL] += 1  # so that it gets no other repair
        return is_dropped

    station.drop = drop
    world.send(2 * count, 100_000, size=20, burst=100)
    world.close()
    assert not scattered
    assert station.waits().max() < 0.25


@pytest.mark.parametrize("lossy_from", [0, 1.5])
def test_a_fast_stream_on_a_long_lossy_link_gets_repair_unasked(lossy_from):
    world, chance = Duplex(feedback=True, latency=0.4), random.Random(1)
    station = world.add_receiver(FAR)
    station.drop = station.drop_report = lambda _: world.now > lossy_from and chance.random() < 0.3
    world.send(1000, 1000, burst=10)
    world.send(24_000, 12_000, burst=20)
    world.close()
    assert (len(station.arrivals), station.gaps) == (25_000, [])


@pytest.mark.parametrize(
    ("delay", "is_overflow", "waits"),
    [(0.001, True, True), (0.001, False, False), (0.02, True, False)],
)
def test_new_messages_wait_for_a_near_receiver_that_overflows(delay, is_overflow, waits):
    world = Duplex(feedback=True, latency=0.4)
    station = world.add_receiver({"delay": delay})

    def drop(packet):
        kind, block, id, _ = fields(packet)
        is_frame = kind in (Kind.STREAM, Kind.LIVE_FRAME)
        is_dropped = is_frame and block + id == 500 and world.now < 0.7
        station.core.stats.drops[Drop.KERNEL] += is_dropped and is_overflow
        return is_dropped

    station.drop = drop
    world.send(700, 1000, burst=10)
    assert world.sender.stats.source_packets == pytest.approx(610 if waits else 700, abs=20)
    world.send(300, 1000, burst=10)
    world.close()
    assert world.outcome(station).missed == 0


def test_a_flood_finds_the_rate_of_a_narrow_link():
    world = Duplex(feedback=True)
    station = world.add_receiver({"delay": 0.02, "loss": 0.1, "rate": "8M"})
    world.flood(2000, step=0.01)
    world.close()
    assert (len(station.arrivals), station.ends) == (2000, [True])
    assert world.now < 4
    assert world.sender.rate < 12e6


@pytest.mark.parametrize("latency", [None, 0.4])
def test_a_group_is_served_by_shared_repair(latency):
    world = Duplex(feedback=True, latency=latency, loss=0.2)
    stations = [world.add_receiver(LOSSY | {"loss": 0.045 * n}) for n in range(4)]
    world.send(800, 400, size=500, burst=4)
    assert world.sender.stats.receivers == 4
    world.close()
    assert all(world.outcome(station).missed == 0 for station in stations)
    assert world.sender.stats.resent_packets < 40


@pytest.mark.parametrize(("min_rate", "is_left"), [(None, False), ("2M", True)])
def test_a_group_waits_for_its_slowest_reader_down_to_min_rate(min_rate, is_left):
    world = Duplex(feedback=True, min_rate=min_rate)
    fast, slow = (
        world.add_receiver({"delay": 0.005}, read_rate=rate, memory_limit="400kB")
        for rate in (math.inf, 50)
    )
    count = 2000 if is_left else 700  # one that is left behind still has its overdraft to fill
    world.flood(count, step=0.02)
    world.close()
    assert len(fast.arrivals) == count
    assert (world.now < 8, slow.core.stats.messages_lost > 0) == (is_left, is_left)


@pytest.mark.parametrize(("min_rate", "receivers"), [("250k", 2), ("400k", 1)])
def test_min_rate_counts_the_packets_that_a_reader_of_small_messages_takes(min_rate, receivers):
    world = Duplex(feedback=True, min_rate=min_rate, rate="1M")
    for rate in math.inf, 300:  # messages a second, which make 340 kbit/s of packets
        world.add_receiver({"delay": 0.02}, read_rate=rate, memory_limit="100kB")
    while world.now < 4.2:
        world.flood(50, size=100, step=0.02)
    assert world.sender.stats.receivers == receivers


def test_min_rate_leaves_nobody_behind_for_a_sender_that_has_little_to_say():
    world = Duplex(feedback=True, min_rate="10M")
    station = world.add_receiver({"delay": 0.005}, memory_limit="100kB")
    world.send(400, 40, size=1000, burst=80)  # each burst fills the receiver for a moment
    assert (world.sender.stats.receivers, len(station.arrivals)) == (1, 400)


def test_a_reliable_stream_waits_for_its_receiver_and_outlasts_an_outage():
    world = Duplex(reliable=True, loss=0)
    world.send(3, 1)
    station = world.add_receiver(LOSSY | {"loss": 0.3})
    station.drop = lambda _: 4 < world.now < 9
    world.send(200, 100)
    world.send(1, 100, size=100_000)
    world.close()
    assert (len(station.arrivals), station.gaps, station.ends) == (204, [], [True])


@pytest.mark.parametrize(("heard_until", "cause"), [(-1, "no receiver"), (0.5, "fell silent")])
def test_a_reliable_stream_fails_rather_than_lose_a_message(heard_until, cause):
    world = Duplex(reliable=True, timeout=2)
    world.add_receiver().drop = lambda _: world.now > heard_until
    world.send(10, 10)
    with pytest.raises(NetworkError, match=cause):
        world.close()


@pytest.mark.parametrize(("once", "ends"), [(False, [False, True]), (True, [True])])
@pytest.mark.parametrize("is_busy", [False, True])
def test_a_reliable_stream_outlasts_an_outage_within_its_timeout(is_busy, once, ends):
    world = Duplex(reliable=True, timeout=15)
    station = world.add_receiver(FAR, once=once)
    station.drop = lambda _: 1 < world.now < 14
    world.send(20 if is_busy else 5, 10)
    world.wait(14)
    world.send(5, 10)
    world.close()
    assert (len(station.arrivals), station.gaps, station.ends) == (len(world.sizes), [], ends)


def test_a_reliable_sender_that_has_gone_is_reported_once_and_then_forgotten():
    world = Duplex(reliable=True, timeout=2)
    station = world.add_receiver()
    world.send(5, 10)
    station.drop = lambda _: True
    world.wait(11)
    assert (station.ends, station.core.stats.senders) == ([False], 1)
    world.wait(2)
    assert (station.ends, station.core.stats.senders) == ([False], 0)


@pytest.mark.parametrize(
    ("outage", "is_answered", "seconds"), [(0, True, 0.3), (2, True, 2.3), (0, False, 3.2)]
)
def test_a_reliable_end_is_repeated_until_it_is_acknowledged(outage, is_answered, seconds):
    world = Duplex(reliable=True)
    station = world.add_receiver(FAR)
    world.send(5, 10)
    world.wait(10 - world.now)
    station.drop = lambda _: world.now < 10 + outage
    station.drop_report = lambda _: not is_answered
    world.close()
    assert station.ends == [True]
    assert world.now - 10 == pytest.approx(seconds, abs=0.15)


async def test_a_receiver_that_closes_at_the_end_still_acknowledges_it():
    async def send(address):
        async with open_sender(address, reliable=True) as sender:
            await sender.send(b"all")
        return sender.stats

    async with open_receiver(HERE, once=True) as receiver:
        sending = asyncio.create_task(send(receiver.address))
        assert [message async for message in receiver] == [b"all"]
    assert (await sending).receivers == 0


def test_reports_reach_a_sender_by_way_of_a_receiver_on_its_socket():
    world, beside = Duplex(feedback=True), Simulation().receiver
    beside.on_report = world.sender.receive_report
    station = world.add_receiver()
    station.drop_report = lambda packets: not beside.receive(packets, NOWHERE, world.now)
    world.send(10, 100)
    assert (world.sender.stats.receivers, beside.stats.senders) == (1, 0)


@pytest.mark.parametrize("options", [{"feedback": True}, {"reliable": True, "key": bytes(32)}])
async def test_a_flat_out_sender_loses_nothing_on_real_sockets(options):
    messages = numbered(2000, size=1200)

    async def send(address):
        async with open_sender(address, **options) as sender:
            await sender.send_many(messages)
        return sender.stats

    async with (
        open_receiver(HERE, once=True, memory_limit="1MB", key=options.get("key")) as receiver,
        open_proxy(HERE, receiver.address, loss=0.1, seed=1) as proxy,
    ):
        use_stock_buffer(receiver)
        sending = asyncio.create_task(send(proxy.address))
        await asyncio.sleep(0.3)
        assert [message async for message in receiver] == messages
        assert (await sending).loss > 0.03


async def test_a_multicast_group_reports_and_is_repaired():
    group, messages = "239.77.0.1:9000", numbered(300, size=500)
    with network_or_skip() as network:
        source = network.add_host("source")
        hosts = [network.add_host(name, loss) for name, loss in [("clean", 0), ("lossy", 0.2)]]
        async with contextlib.AsyncExitStack() as stack:
            receivers = []
            for host in hosts:
                with host.entered():
                    opening = open_receiver(group, once=True, interface="e0")
                    receivers.append(await stack.enter_async_context(opening))
            with source.entered():
                async with open_sender(group, feedback=True, loss=0, interface="e0") as sender:
                    await until(lambda: sender.stats.receivers == 2)
                    await sender.send_many(messages)
            for receiver in receivers:
                assert [await receiver.recv() for _ in messages] == messages
    assert receivers[1].stats.messages_recovered > 20
