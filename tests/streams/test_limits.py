"""Whatever strangers send, the receiver stays bounded and streams under way go on."""

import gc
import random
import tracemalloc

import pytest

from fecstream import Datagram, Drop
from fecstream.streams.events import Messages
from fecstream.warming import warm_up
from fecstream.wire.admission import MAX_SESSIONS, ClosedSessions
from tests.forging import forge, frame
from tests.streams.simulation import Simulation, numbered


def traced():
    gc.collect()
    return tracemalloc.get_traced_memory()[0]


def test_a_flood_of_sessions_disturbs_neither_a_running_stream_nor_the_next():
    sim = Simulation(link={"loss": 0.1}, memory_limit="8MB")
    running, body = sim.add_sender(), bytes(20_000)
    sim.send(running, numbered(20))
    for wave in range(30):
        sim.inject(
            [forge(body, session=1000 + 100 * wave + n, k=1000, id=1000) for n in range(100)]
        )
        sim.send(running, numbered(1, first=20 + wave), interval=0.2)
        assert sim.stats.senders <= MAX_SESSIONS
        assert sim.receiver.memory.used <= 8e6
    sim.send(sim.add_sender(), [b"next"])
    sim.wait(0.1)
    assert sim.messages == [*numbered(50), b"next"]
    assert sim.stats.drops[Drop.SESSION_LIMIT] > 1000
    assert sim.stats.drops[Drop.MEMORY_LIMIT] > 1000


def test_memory_follows_the_packets_and_not_their_claims():
    warm_up()  # or loading the kernels would count
    sim = Simulation()
    tracemalloc.start()
    try:
        sim.inject(
            [forge(bytes(1000), session=n, k=32_768, repair=65_535, id=40_000) for n in range(500)]
        )
        assert tracemalloc.get_traced_memory()[1] < 8e6
    finally:
        tracemalloc.stop()
    assert sim.stats.senders == 500


def test_a_stream_that_never_fills_its_holes_meets_the_memory_limit():
    sim = Simulation(memory_limit="1MB", max_wait="1h")
    for block in range(0, 3000, 2):
        sim.inject([forge(frame(bytes(1000), block + 1), block=block, id=1)])
        assert sim.receiver.memory.used <= 1e6
    assert len(sim.messages) == len(sim.gaps) > 1000


def test_symbols_that_contradict_their_block_never_reach_the_decoder():
    sim = Simulation()
    sim.inject([forge(frame(b"a", 1), id=1), forge(bytes(11), k=3, repair=2, id=3)])
    sim.inject(
        [
            forge(bytes(12), k=3, repair=2, id=4),
            forge(bytes(11), k=4, repair=2, id=4),
            forge(bytes(11), k=3, repair=2, id=4, seed=1),
            forge(frame(b"longer", 0), id=0),
            forge(frame(b"a", 3), id=3, repair=1),
        ]
    )
    assert sim.stats.drops == {Drop.MALFORMED: 5}


def test_memory_levels_off_over_many_sessions_and_a_long_lossy_run():
    sim = Simulation(link={"loss": 0.3, "duplicate": 0.05, "jitter": "10ms"})
    sim.receiver._streams.closed = ClosedSessions(capacity=50)
    steady, chance, sizes, delivered = sim.add_sender(repair="40%"), random.Random(1), [], 0
    tracemalloc.start()
    try:
        for _ in range(3):
            for _ in range(150):
                short = sim.add_sender()
                sim.send(short, [b"x"])
                sim.send(steady, [bytes(chance.randrange(3000)) for _ in range(3)])
                short.end(sim.now)
                sim.wait(0.05)
                sim.senders.remove(short)
            sim.wait(11)
            delivered += sum(type(event) is Datagram for event in sim.events)
            for record in sim.events, sim.sent, sim.arrival_times:
                record.clear()
            sizes.append(traced())
    finally:
        tracemalloc.stop()
    assert delivered > 1200
    assert sizes[2] - sizes[1] < 20_000
    assert sim.stats.senders == 1


def test_a_sudden_flood_is_refused_cheaply_and_a_real_sender_still_gets_in():
    sim = Simulation()
    sim.inject([forge(b"x", session=1000 + n, k=9, id=9) for n in range(5000)])
    assert sim.stats.senders + sim.stats.drops[Drop.SESSION_LIMIT] == 5000
    assert sim.stats.senders < MAX_SESSIONS
    sim.send(sim.add_sender(), numbered(3))
    sim.wait(0.1)
    assert (sim.messages, sim.stats.messages_recovered) == (numbered(3), 1)


@pytest.mark.parametrize("ordered", [True, False])
@pytest.mark.parametrize(("loss", "repair"), [(0, 0.01), (0.2, 0.3), (0.2, 0)])
def test_a_large_block_is_handed_over_in_short_steps(ordered, loss, repair):
    sending, sim = Simulation(), Simulation(ordered=ordered)
    sender = sending.add_sender(repair=repair, block_size=10_000)
    sender.write_many(numbered(10_000))
    sending.close(sender)
    chance, steps, poll = random.Random(0).random, [], sim.receiver.poll_events
    sim.receiver.poll_events = lambda: steps.append(poll()) or steps[-1]
    arrived = [packet for packet in sending.sent[1:] if chance() >= loss]
    for first in range(0, len(arrived), 512):
        sim.inject(arrived[first : first + 512])
    sim.wait(1)
    lost = sum(count for _, count in sim.gaps)
    assert (len(sim.messages) + lost, sim.ends, lost == 0) == (10_000, [True], repair > 0)
    sizes = [sum(len(e.data) if type(e) is Messages else 1 for e in step) for step in steps]
    assert max(sizes) <= 1100  # a step's messages, and the gaps between them


def test_a_block_that_never_closes_meets_the_memory_limit_and_loses_nothing():
    sim = Simulation(memory_limit=2**16)
    for number in range(200):
        sim.inject([forge(frame(bytes(1000), number), id=number)])
        assert sim.receiver.memory.used <= 2**16
    assert len(sim.messages) == 200
    assert sim.stats.drops[Drop.MEMORY_LIMIT]
