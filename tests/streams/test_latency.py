"""Streams with a `latency`, and no way back."""

import itertools
import random

import pytest

from fecstream import ArgumentError, Drop, SenderConfig
from fecstream.core import Lane
from fecstream.wire.header import Kind
from tests.forging import fields, forge
from tests.streams.duplex import Duplex
from tests.streams.simulation import Simulation, numbered


@pytest.mark.parametrize(
    ("rate", "burst", "loss", "most"),
    [(50, 1, 0.1, 0.68), (500, 1, 0.1, 0.28), (500, 1, 0.2, 0.52), (480, 16, 0.1, 0.3)],
)
def test_repair_is_frugal_and_in_time(rate, burst, loss, most):
    world = Duplex(latency=0.2, loss=loss)
    station = world.add_receiver({"loss": loss})
    world.send(min(1600, 12 * rate), rate, burst=burst)
    world.close()
    repair, missed, median, tail, _ = world.outcome(station)
    assert (missed, station.ends, station.reports) == (0, [True], 0)
    assert repair < most
    assert tail < 0.15
    assert median < 0.001 or burst > 1
    assert station.core.stats.link_loss == pytest.approx(loss, abs=0.03)
    assert station.core.memory.used == 0


@pytest.mark.parametrize(
    ("options", "ordered"), [({}, True), ({"key": bytes(32)}, False), ({"rate": "400M"}, True)]
)
def test_the_code_follows_the_rate_through_pauses_and_mixed_sizes(options, ordered):
    world, kinds = Duplex(latency=0.2, **options), set()
    world.on_transmit = lambda packets: kinds.add(fields(packets[:1].to_list()[0])[0])
    link = {"loss": 0.08, "jitter": "1ms", "duplicate": 0.02}
    station = world.add_receiver(link, ordered=ordered)
    world.send(20, 50, size=0)
    world.send(3000, 20_000, burst=100)
    world.send(100, 500, size=1500)
    world.send(2, 1, size=200_000)
    world.send(3, 1)
    assert station.waits().max() <= 0.2
    assert {Kind.STREAM, Kind.LIVE_FRAME, Kind.WINDOW_REPAIR} <= kinds


def test_frames_are_not_kept_for_windows_once_blocks_have_taken_over():
    world = Duplex(latency=0.2)
    station = world.add_receiver()
    world.send(20, 200)
    world.send(12_000, 40_000, size=1000, burst=200)
    assert world.sender.stats.blocks > 1
    assert station.core.memory.used < 4096 * 1300  # the open block


@pytest.mark.parametrize(("rate", "burst", "batch"), [(500, 1, 64), (40_000, 200, 512)])
def test_a_backlog_is_read_in_small_batches_where_each_packet_is_a_run(rate, burst, batch):
    world, sent = Duplex(latency=0.2), []
    world.on_transmit = lambda packets: sent.extend(packets.to_list())
    world.send(burst * 20, rate, burst=burst)
    station = world.add_receiver()
    station.driver.receive(sent[-400:], world.now)
    assert station.core.batch_packets == batch


def test_a_long_block_is_freed_in_steps_with_a_turn_of_the_loop_between():
    world = Duplex(block_size=4000, max_delay=1)
    station, used = world.add_receiver(), [0]
    poll_events = station.core.poll_events

    def watched():
        used.append(station.core.memory.used)
        return poll_events()

    station.core.poll_events = watched
    world.send(4000, 40_000, size=1000, burst=100)
    world.close()
    assert max(used) > 4e6 and used[-1] == 0
    assert max(before - after for before, after in itertools.pairwise(used)) < 2.5e6


@pytest.mark.parametrize(("rate", "burst"), [(200, 1), (20_000, 100)])
@pytest.mark.parametrize("latency", [0.06, 0.6])
def test_a_message_is_held_for_the_latency_and_no_longer(rate, burst, latency):
    world = Duplex(latency=latency, repair=0)
    station = world.add_receiver()
    world.send(rate // 5, rate, burst=burst)
    lost = len(world.sizes)
    station.drop = lambda packet: lost.to_bytes(4) * 20 in packet
    world.send(2 * burst, rate, burst=burst)
    world.wait(1)
    waits = station.waits()
    assert [(gap.first, gap.count) for gap in station.gaps] == [(lost, 1)]
    assert 0.9 * latency < waits[lost + 1 :].max() <= latency


def test_a_lost_tail_is_reported_as_a_gap():
    world = Duplex(latency=0.1)
    station = world.add_receiver()
    world.send(10, 100)
    station.drop = lambda packet: fields(packet)[0] != Kind.STREAM_MARK
    world.send(5, 100)
    world.wait(1)
    assert [(gap.first, gap.count) for gap in station.gaps] == [(10, 5)]


def test_a_late_receiver_and_one_after_an_outage_soon_have_everything():
    world = Duplex(latency=0.1)
    early = world.add_receiver({"loss": 0.1})
    early.drop = lambda _: 0.3 < world.now < 1
    world.send(500, 500)
    late = world.add_receiver({"loss": 0.1})
    world.send(500, 500)
    world.close()
    assert max(early.waits()[650:].max(), late.waits()[650:].max()) <= 0.1
    assert all(gap.first >= 500 for gap in late.gaps)
    assert len(early.arrivals) + sum(gap.count for gap in early.gaps) == 1000


def test_packets_shrink_at_once_and_a_small_memory_limit_holds():
    world, sizes = Duplex(latency=0.2), []
    station = world.add_receiver(memory_limit=2**17)
    world.send(200, 500, size=1300)
    world.sender.limit_packet_size(600)
    world.wait(0)
    world.on_transmit = lambda packets: sizes.extend(packets.lengths.tolist())
    for _ in range(200):
        world.send(1, 500, size=1300)
        assert station.core.memory.used <= 2**16
    assert max(sizes) <= 600
    assert len(station.arrivals) == 400


def test_heavy_window_decoding_leaves_the_loop():
    sim, chance = Simulation(), random.Random(1)
    sim._receiving.stalled = {Lane.CODING}
    for number in range(200):
        sim.inject([forge(chance.randbytes(2000), Kind.WINDOW_REPAIR, k=1024, id=number)])
        if sim.receiver.is_full:
            break
    assert 10 < number < 199


def test_a_window_beyond_the_limits_is_refused():
    sim = Simulation()
    sim.inject(
        [forge(bytes(size), Kind.WINDOW_REPAIR, k=k) for size, k in [(9, 1025), (5000, 999)]]
    )
    assert sim.stats.drops == {Drop.MALFORMED: 2}


@pytest.mark.parametrize(
    ("options", "lines"), [({}, 1), ({"latency": 0.2}, 0), ({"loss": 0.01}, 0)]
)
def test_costly_repair_is_pointed_out_once(options, lines, caplog):
    sim = Simulation(drop=lambda packet: True)
    sender = sim.add_sender(**options)
    for _ in range(160):  # two periods, in short blocks
        sender.write_many(numbered(10))
        sim.wait(0.04)
    assert caplog.text.count("with latency set to 200ms") == lines


@pytest.mark.parametrize(
    "options",
    [
        {"latency": 0},
        {"latency": "1h"},
        {"latency": 1, "max_delay": 1},
        {"latency": 1, "reliable": True},
        {"min_rate": "1M"},
    ],
)
def test_options_that_make_no_sense_are_refused(options):
    with pytest.raises(ArgumentError, match=next(iter(options))):
        SenderConfig(**options)
