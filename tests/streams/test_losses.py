"""What is reported, and when, once the protection is beaten."""

import math

import pytest

from fecstream.wire.header import Kind
from tests.forging import fields
from tests.streams.simulation import Simulation, numbered


def dropping(*places):
    """Drops the symbols at these (block, id)."""
    return lambda packet: fields(packet)[0] == Kind.STREAM and fields(packet)[1:3] in places


def test_counters_match_a_scripted_list_of_drops():
    recovered = [(10, 2), (10, 7)]
    lost = [(20, 3), (20, 4), (20, 9), (20, 10)]
    only_repair = [(30, 10), (30, 11), (30, 12)]
    sim = Simulation(dropping(*recovered, *lost, *only_repair))
    sender = sim.add_sender(repair="30%", block_size=10)
    sim.send(sender, numbered(50), interval=0.001)
    sim.close(sender)
    sim.wait(1)
    stats = sim.stats
    assert (stats.messages_received, stats.messages_recovered, stats.messages_lost) == (47, 2, 3)
    assert (stats.blocks_intact, stats.blocks_it + stats.blocks_ml, stats.blocks_failed) == (
        3,
        1,
        1,
    )
    assert (sim.gaps, stats.link_loss, stats.drops) == ([(23, 2), (29, 1)], 0.1, {})
    assert stats.packets == len(sim.sent) - 9


def test_far_beyond_the_protection_every_source_packet_that_came_is_delivered():
    arrived = []
    sim = Simulation(link={"loss": 0.7})
    inject = sim.inject
    sim.inject = lambda packets: (arrived.extend(packets.to_list()), inject(packets))
    sender = sim.add_sender(repair="10%")
    sim.send(sender, numbered(1000), interval=0.0005)
    sim.wait(5)
    source = [p[42:] for p in arrived if fields(p)[0] == Kind.STREAM and fields(p)[3] == 0]
    assert sim.messages == source
    assert sum(count for _, count in sim.gaps) == 1000 - len(source)
    assert abs(sim.stats.link_loss - 0.7) < 0.05


def test_a_whole_block_erased_is_a_gap_even_if_it_is_the_first_or_the_last():
    sim = Simulation(
        lambda packet: fields(packet)[0] == Kind.STREAM and fields(packet)[1] % 20 == 0
    )
    sim.send(sim.add_sender(block_size=10), numbered(50), interval=0.001)
    sim.wait(1.1)
    assert sim.gaps == [(0, 10), (20, 10), (40, 10)]
    assert sim.messages == numbered(10, first=10) + numbered(10, first=30)


def test_a_stream_resumes_after_a_blackout_longer_than_any_wait():
    sim = Simulation(lambda packet: 1 <= sim.now < 31)
    sim.send(sim.add_sender(), numbered(140), interval=0.25)
    assert sim.messages == numbered(4) + numbered(16, first=124)
    assert (sim.gaps, sim.ends) == ([(4, 120)], [False])


def test_a_gap_waits_for_max_wait_of_later_blocks():
    sim = Simulation(dropping((0, 1)), max_wait=0.3)
    sender = sim.add_sender(repair=0, block_size=5)
    sim.send(sender, numbered(100), interval=0.01)
    assert sim.gaps == [(1, 1)]
    assert 0.35 <= sim.arrival_times[1] <= 0.41


def test_a_pause_is_not_evidence():
    held = []
    sim = Simulation(lambda packet: fields(packet)[1:3] == (0, 1) and not held.append(packet))
    sender = sim.add_sender(repair=0, block_size=5)
    sim.send(sender, numbered(7), interval=0.001)
    sim.senders.clear()  # its loop is blocked
    sim.wait(0.9)
    sim.inject(held)
    assert (sim.messages, sim.gaps) == (numbered(7), [])


def test_a_block_may_stay_open_for_longer_than_a_long_silence():
    sim = Simulation(dropping((0, 0)))
    sim.send(sim.add_sender(max_delay=20), numbered(3))
    sim.wait(21)
    assert (sim.messages, sim.gaps) == (numbered(3), [])


def test_after_a_long_silence_what_did_arrive_is_delivered():
    sim = Simulation(dropping((0, 1)))
    sim.send(sim.add_sender(), numbered(3))
    sim.senders.clear()
    sim.wait(2.1)
    assert (sim.messages, sim.gaps) == (numbered(3)[::2], [(1, 1)])


def test_without_its_closing_packets_a_stream_ends_but_not_cleanly():
    sim = Simulation(lambda packet: fields(packet)[0] == Kind.STREAM_MARK)
    sender = sim.add_sender()
    sim.send(sender, numbered(3))
    sim.close(sender)
    sim.wait(11)
    assert (sim.messages, sim.ends, sim.receiver.deadline) == (numbered(3), [False], math.inf)


@pytest.mark.parametrize("ordered", [True, False])
def test_a_message_that_lacks_a_fragment_is_a_gap_and_leaves_nothing_behind(ordered):
    sim = Simulation(dropping((0, 3)), ordered=ordered)
    sender = sim.add_sender(repair=0)
    sim.send(sender, [b"before", bytes(9000), b"after"])
    sim.wait(2)
    assert (sim.messages, sim.gaps) == ([b"before", b"after"], [(1, 1)])
    (stream,) = sim.receiver._streams.all()
    assert stream.memory.used == 0
    assert not stream._reassembler._at_cursor._partial | stream._reassembler._on_arrival._partial


@pytest.mark.parametrize("earlier", [0, 20])
def test_losses_count_from_the_first_mark_that_a_late_joiner_hears(earlier):
    sim = Simulation(dropping(*((earlier, id) for id in range(5))))
    sender = sim.add_sender(repair=0)
    sim.send(sender, numbered(earlier))
    sim.wait(3)
    sim.restart_receiver()
    sim.wait(0.6)
    sim.send(sender, numbered(10))
    sim.wait(2)
    assert (sim.gaps, len(sim.messages)) == ([(earlier, 5)], 5)


def test_a_long_outage_from_the_very_start_is_a_gap():
    sim = Simulation(lambda packet: sim.now < 80)
    sim.wait(10)
    sim.send(sim.add_sender(), numbered(75), interval=1)
    assert sim.gaps == [(0, 70)]


def test_a_block_given_up_with_nothing_missing_has_not_failed():
    sim = Simulation(memory_limit="100kB")
    sim.send(sim.add_sender(max_delay=10), numbered(500, size=1000))
    assert (len(sim.messages), sim.stats.blocks_failed) == (500, 0)
