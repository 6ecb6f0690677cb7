"""What arrives, and when, over links that the protection can beat."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fecstream import Address, ClosedError, Datagram, Gap, Key, SenderConfig
from fecstream.core import Lane
from fecstream.wire.header import MAX_BLOCK_SYMBOLS, MAX_POSITION, Kind
from tests.forging import fields
from tests.simulation import VirtualDriver
from tests.streams.simulation import Simulation, numbered

KEY = Key(bytes(32))


@pytest.mark.parametrize("key", [None, KEY])
@pytest.mark.parametrize("packet_size", [128, 1400, 65_507])
def test_messages_of_every_size_keep_their_boundaries(key, packet_size):
    room = packet_size - 42 - 36 * bool(key)
    sizes = [*range(258), room - 1, room, room + 1, 2 * room, 2 * room + 1, 2**20, 0]
    messages = [random.Random(size).randbytes(size) for size in sizes]
    sim = Simulation(link={"loss": 0.2}, key=key)
    sender = sim.add_sender(
        loss=0.2, key=key, packet_size=packet_size, block_size=MAX_BLOCK_SYMBOLS
    )
    sim.send(sender, messages, interval=0.002)
    sim.close(sender)
    assert sim.messages == messages
    assert max(map(len, sim.sent)) == packet_size
    assert (sim.gaps, sim.ends) == ([], [True])


def test_on_a_clean_link_each_message_is_delivered_at_once():
    sim = Simulation()
    sim.send(sim.add_sender(), numbered(5), interval=1)
    assert sim.arrival_times == [0, 1, 2, 3, 4]
    assert (sim.stats.blocks_intact, sim.stats.link_loss, sim.stats.drops) == (5, 0, {})


def test_small_messages_get_small_repair_packets():
    sim = Simulation()
    sim.send(sim.add_sender(), numbered(30, size=20), interval=0.005)
    assert any(fields(packet)[3] for packet in sim.sent)
    assert max(map(len, sim.sent)) == 32 + 10 + 20


def test_a_block_closes_when_full_late_or_flushed_with_repair_for_what_it_holds():
    sim = Simulation()
    sender = sim.add_sender(repair="30%", block_size=10)
    sim.send(sender, numbered(13))
    sim.wait(0.021)
    sim.send(sender, numbered(7))
    sender.flush(sim.now)
    sim.wait(0)
    shapes = [fields(packet)[3] for packet in sim.sent if fields(packet)[3]]
    assert shapes == [10] * 3 + [3] * 1 + [7] * 3


def test_a_slow_stream_recovers_within_the_flush_time():
    sim = Simulation(link={"loss": 0.1})
    sim.send(sim.add_sender(), numbered(300), interval=0.2)
    assert sim.messages == numbered(300)
    assert sim.stats.messages_recovered > 15
    assert max(time - 0.2 * n for n, time in enumerate(sim.arrival_times)) < 0.0201


def test_the_last_message_before_a_silence_is_recovered():
    sim = Simulation(drop=lambda packet: fields(packet)[2:] == (2, 0))
    sim.send(sim.add_sender(), numbered(3))
    sim.wait(0.021)
    assert [event.recovered for event in sim.events] == [False, False, True]


def test_unordered_delivery_does_not_wait_for_repair():
    sim = Simulation(drop=lambda packet: fields(packet)[2:] == (1, 0), ordered=False)
    sim.send(sim.add_sender(), numbered(4))
    assert [event.sequence for event in sim.events] == [0, 2, 3]
    sim.wait(1)
    assert [event.sequence for event in sim.events] == [0, 2, 3, 1]


@pytest.mark.parametrize("ordered", [True, False])
def test_reordering_and_duplicates_across_blocks_lose_and_repeat_nothing(ordered):
    sim = Simulation(link={"jitter": "80ms", "duplicate": 0.3}, ordered=ordered)
    sender = sim.add_sender(block_size=8)
    sim.send(sender, numbered(600), interval=0.002)
    sim.wait(0.1)
    sim.close(sender)
    sim.wait(1)
    assert (sim.messages if ordered else sorted(sim.messages)) == numbered(600)
    assert (sim.gaps, sim.ends, sim.stats.messages_lost, sim.stats.link_loss) == ([], [True], 0, 0)


def test_protection_changes_mid_stream():
    sim = Simulation(link={"loss": 0.05})
    sender = sim.add_sender(loss=0.05)
    sim.send(sender, numbered(200), interval=0.001)
    before = sender.stats.repair_packets
    sender.configure(SenderConfig(loss=0.5, block_size=64), sim.now)
    sim.drop = lambda packet, chance=random.Random(1).random: chance() < 0.45  # noqa: B008
    sim.send(sender, numbered(200, first=200), interval=0.001)
    sim.close(sender)
    assert sim.messages == numbered(400)
    assert sender.stats.repair_packets > 4 * before


def test_senders_at_once_and_in_turn_never_mix():
    sim = Simulation(link={"loss": 0.1, "jitter": "5ms"})
    first, second = sim.add_sender(), sim.add_sender()
    for number in range(100):
        sim.send(first, [b"a%d" % number])
        sim.send(second, [b"b%d" % number], interval=0.003)
    sim.wait(0.1)
    sim.senders.remove(first)  # killed, and started again
    sim.send(sim.add_sender(), [b"c%d" % number for number in range(100)], interval=0.003)
    sim.wait(12)
    for session, letter in enumerate("abc", 1):
        own = [e.data for e in sim.events if type(e) is Datagram and e.sender == session]
        assert own == [f"{letter}{number}".encode() for number in range(100)]
    assert (sim.ends, sim.stats.senders) == ([False], 2)


@pytest.mark.parametrize("offset", range(15))
def test_a_late_joiner_has_all_that_can_be_had(offset):
    sim = Simulation()
    sender = sim.add_sender(repair="50%", block_size=10, max_delay=1)
    sim.send(sender, numbered(20), interval=0.01)
    sim.restart_receiver()
    missed = iter(range(offset))
    sim.drop = lambda packet: next(missed, None) is not None
    sim.send(sender, numbered(30, first=20), interval=0.01)
    sim.close(sender)
    sim.wait(1)
    first = 20 if offset <= 5 else 20 + min(offset, 10)
    assert sim.messages == numbered(50 - first, first=first)
    assert (sim.gaps, sim.stats.messages_lost) == ([], 0)


def test_counters_near_their_maximum_do_not_wrap_and_stale_packets_do_not_mix():
    sim = Simulation(link={"loss": 0.1})
    for position in 2**32 - 50, MAX_POSITION - 100:
        sim.restart_receiver()
        sender = sim.add_sender(position)
        sim.send(sender, numbered(100), interval=0.005)
        sim.wait(2)
        sim.inject(sim.sent[-150:])
        assert sim.messages == numbered(100)
        assert sim.events[-1].sequence == position + 99
        sim.senders.clear()
        sim.sent.clear()
    with pytest.raises(ClosedError, match="open a new one"):
        sender.write(b"one too many")
        sender.flush(sim.now)


@pytest.mark.parametrize("key", [None, KEY])
@pytest.mark.parametrize("closed", [True, False])
def test_a_replayed_session_delivers_nothing_again(key, closed):
    sim = Simulation(key=key)
    sender = sim.add_sender(key=key)
    sim.send(sender, numbered(50), interval=0.005)
    sim.inject(sim.sent)
    sim.close(sender) if closed else sim.senders.clear()
    sim.wait(60)
    sim.inject(sim.sent)
    sim.wait(60)
    assert sim.messages == numbered(50)
    assert (sim.gaps, sim.ends) == ([], [closed])


@settings(max_examples=60)
@given(
    sizes=st.lists(st.integers(0, 600), min_size=1, max_size=60),
    loss=st.sampled_from([0, 0.2, 0.6]),
    jitter=st.sampled_from([0, 0.03, 0.5]),
    block_size=st.integers(1, 40),
    ordered=st.booleans(),
    seed=st.integers(0, 99),
)
def test_every_message_is_either_delivered_right_or_in_a_gap(
    sizes, loss, jitter, block_size, ordered, seed
):
    messages = [random.Random(number).randbytes(size) for number, size in enumerate(sizes)]
    link = {"loss": loss, "jitter": jitter, "duplicate": 0.1, "corrupt": 0.05, "seed": seed}
    sim = Simulation(link=link, ordered=ordered)
    sender = sim.add_sender(repair="40%", block_size=block_size, packet_size=200)
    sim.send(sender, messages, interval=0.004)
    sim.wait(1)
    sim.close(sender)
    sim.wait(2)
    sim.inject([packet for packet in sim.sent if fields(packet)[0] == Kind.STREAM_MARK][-1:])
    sim.wait(1)
    accounted = []
    for event in sim.events[:-1]:
        if type(event) is Gap:
            accounted += range(event.first, event.first + event.count)
        else:
            assert event.data == messages[event.sequence]
            accounted.append(event.sequence)
    assert (accounted if ordered else sorted(accounted)) == list(range(len(messages)))
    assert sim.ends == [True]
    assert sim.stats.messages_received + sim.stats.messages_lost == len(messages)


def test_room_counts_what_is_queued_even_if_the_sender_is_never_idle():
    sim = Simulation()
    sender = sim.add_sender(rate="40M", repair=0)
    capacity, written = sender.room, 0
    while written < 1500:
        while sender.room > 0:
            sender.write(bytes(1000))
            written += 1
        assert 1000 * (written - len(sim.sent)) <= capacity
        sim.wait(0.01)
    sim.wait(0.1)
    assert (sender.room, len(sim.messages)) == (capacity, written)


def test_only_a_packet_that_reaches_further_moves_a_senders_address():
    sending, receiver = Simulation(), Simulation().receiver
    sending.send(sending.add_sender(), numbered(3))
    driver, ports = VirtualDriver(receiver), []
    for port, index in enumerate([0, 0, 2, 1, 2]):
        driver.receive([sending.sent[index]], 0, Address("192.0.2.1", port))
        ports.append(receiver.origin_of(1).port)
    assert ports == [0, 0, 2, 2, 2]


def test_nothing_is_given_up_while_it_is_being_decoded():
    sending, receiver = Simulation(), Simulation().receiver
    sender = sending.add_sender()
    sending.send(sender, numbered(5))
    sending.close(sender)
    driver = VirtualDriver(receiver)
    driver.stalled = set(Lane)
    driver.receive(sending.sent[1:], 0)
    list(driver.advance(60))
    assert (driver.events, receiver.is_full) == ([], True)
    driver.stalled = set()
    driver.settle(60)
    assert driver.events[0].data == numbered(5)
