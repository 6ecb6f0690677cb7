"""The short paths for lone packets must do just what the general ones do."""

import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fecstream import Drop, Key
from fecstream.wire.header import Kind
from tests import fuzzing
from tests.forging import checksummed, forge, frame
from tests.streams.simulation import Simulation, numbered

KEY = Key(bytes(32))


def outcome(sim):
    return sim.events, sim.arrival_times, sim.stats, sim.receiver._memory.used


@given(
    sizes=st.lists(st.sampled_from([0, 1, 50, 86, 87, 300]), min_size=1, max_size=60),
    link=st.sampled_from([{}, {"loss": 0.2}, {"delay": 0.01, "jitter": 0.01, "duplicate": 0.1}]),
    key=st.sampled_from([None, KEY]),
    ordered=st.booleans(),
    repair=st.sampled_from([0, 0.5]),
)
def test_a_stream_comes_out_the_same_either_way(sizes, link, key, ordered, repair):
    def run(hurries):
        sim = Simulation(link=link, hurries=hurries, key=key, ordered=ordered)
        sender = sim.add_sender(repair=repair, packet_size=128, block_size=7, key=key)
        sim.send(sender, [random.Random(size).randbytes(size) for size in sizes], interval=0.004)
        sim.close(sender)
        sim.wait(1)
        return outcome(sim), sender.stats, list(map(len, sim.sent)) if key else sim.sent

    assert run(hurries=True) == run(hurries=False)


@given(st.integers(0, 2**32), st.sampled_from([1, 3]), st.booleans())
def test_and_so_do_forged_packets(seed, step, ordered):
    packets = fuzzing.traffic(random.Random(seed), fuzzing.recorded_stream(), [Kind.STREAM])

    def run(hurries):
        sim = Simulation(hurries=hurries, ordered=ordered)
        for first in range(0, len(packets), step):
            sim.now += 0.001
            sim.inject(packets[first : first + step])
        sim.wait(11)
        return sim.events, sim.stats.packets, sim.stats.bytes, sim.receiver._memory.used

    assert run(hurries=True) == run(hurries=False)


@pytest.mark.parametrize("key", [None, KEY])
def test_on_a_clean_link_all_but_the_first_message_take_the_shortcut(key):
    sending, sim = Simulation(hurries=True), Simulation(key=key)
    sending.send(sending.add_sender(repair=0, block_size=5, key=key), numbered(12))
    first, *others = sending.sent
    assert sim.receiver.receive_next([first], 0) == 0
    sim.inject([first])
    taken = [sim.receiver.receive_next(others[at:], 0) for at in (0, 4, 9)]
    assert taken == [4, 5, 2]  # a block at a time
    sim.inject([])
    assert sim.messages == numbered(12)


@pytest.mark.parametrize("key", [None, KEY])
def test_no_changed_byte_gets_through_the_shortcut(key):
    sending, sim = Simulation(hurries=True), Simulation(key=key)
    sending.send(sending.add_sender(key=key), numbered(2))
    first, second = sending.sent
    sim.inject([first])
    for at in range(len(second)):
        changed = second[:at] + bytes([second[at] ^ 1]) + second[at + 1 :]
        forged = [checksummed(changed)] if key and at >= 4 else []
        for packet in changed, second[:at], *forged:
            assert sim.receiver.receive_next([packet], 0) == 0
    assert sim.receiver.receive_next([second], 0) == 1


def test_the_shortcut_keeps_to_the_memory_limit():
    sim = Simulation(hurries=True, memory_limit=2**16)
    for number in range(200):
        sim.inject([forge(frame(bytes(1000), number), id=number)])
        assert sim.receiver._memory.used <= 2**16 + 3000
    assert len(sim.messages) == 200
    assert sim.stats.drops[Drop.MEMORY_LIMIT]
