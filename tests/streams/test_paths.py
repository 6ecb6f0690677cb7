"""Paths that are narrow, overloaded or changing."""

import itertools

import pytest

from fecstream import Address
from tests.simulation import NOWHERE
from tests.streams.simulation import Simulation, numbered

ELSEWHERE = Address("192.0.2.2", 9000)


def test_packets_shrink_from_the_next_frame_and_grow_again():
    sim = Simulation(link={"loss": 0.05})
    sender, messages, longest = sim.add_sender(), numbered(60, size=1350), []
    sim.send(sender, messages[:20], interval=0.001)
    for limit, some in (600, messages[20:40]), (9000, messages[40:]):
        sender.limit_packet_size(limit)
        sim.wait(0)
        sim.sent.clear()
        sim.send(sender, some, interval=0.001)
        sim.wait(0.03 if limit == 9000 else 0)
        longest.append(max(map(len, sim.sent)))
    assert longest[0] <= 600 < 1350 < longest[1] <= 1400
    assert sim.messages == messages


@pytest.mark.parametrize("overload", [1, 30])
def test_an_overloaded_sender_drops_what_has_waited_too_long(overload):
    sim, written = Simulation(), []
    sender = sim.add_sender(rate="2M", max_queue_age=0.1)
    for _ in range(600):
        sender.write_many(numbered(overload, 1250, len(written)), sim.now)
        written += [sim.now] * overload
        sim.wait(1 / 300)
    sim.wait(1)
    waits = [
        at - written[int(m[:8])] for m, at in zip(sim.messages, sim.arrival_times, strict=True)
    ]
    assert max(waits) < 0.17
    assert 150 < len(sim.messages) == len(written) - sender.stats.messages_dropped
    assert sender.room == 2**15


@pytest.mark.parametrize("key", [None, bytes(32)])
def test_an_idle_senders_origin_follows_fresh_marks_and_no_replay(key):
    sending, sim = Simulation(), Simulation(key=key)
    sender, receiver = sending.add_sender(key=key), sim.receiver
    sending.send(sender, [b"once"])
    sending.wait(70)  # its age no longer tells marks apart
    *old, fresh, last = sending.sent

    def hear(packets, origin, now):
        sim._receiving.receive(packets, now, origin)
        return receiver.origin_of(sender.session), receiver.last_heard(sender.session)

    assert hear(old, NOWHERE, 1) == (NOWHERE, 1)
    assert hear(old, ELSEWHERE, 2) == (NOWHERE, 1)
    assert hear([fresh], ELSEWHERE, 3) == (ELSEWHERE, 3)
    assert hear([*old, fresh], NOWHERE, 4) == (ELSEWHERE, 3)
    sim.wait(20)
    assert hear([*old, fresh], NOWHERE, 20) == (None, None)
    assert hear([last], ELSEWHERE, 21) == (ELSEWHERE, 21)


def sizes_by_millisecond(messages, interval):
    times = []
    sim = Simulation(drop=lambda packet: times.append((round(1000 * sim.now), len(packet))))
    sim.send(sim.add_sender(), messages, interval)
    sim.wait(0.2)
    assert sim.messages == messages
    return [sum(size for _, size in at) for _, at in itertools.groupby(times, lambda at: at[0])]


def test_large_messages_leave_in_slices_that_a_stock_socket_buffer_holds():
    assert max(sizes_by_millisecond([bytes(2**20)] * 6, interval=0.1)) < 90_000


def test_small_messages_and_a_sender_that_never_lets_up_are_not_held_back():
    assert len(sizes_by_millisecond(numbered(1024, size=1000), interval=0)) == 1
    assert max(sizes_by_millisecond([bytes(2**20)] * 7, interval=0)) > 2**20
