"""The shortcut for a lone message must send and deliver just what the general path would."""

import asyncio
import random
import types

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fecstream import Address, open_receiver, open_sender
from fecstream.streams import shortcut
from tests.streams.simulation import Simulation, numbered
from tests.streams.test_over_sockets import HERE, until


@pytest.mark.parametrize(
    ("options", "is_taken"), [({}, True), ({"rate": "1G"}, False), ({"key": bytes(32)}, False)]
)
def test_a_stream_comes_out_the_same_either_way(options, is_taken):
    chance, early = random.Random(1), []
    messages = [chance.randbytes(chance.choice([0, 1, 86, 87, 300])) for _ in range(200)]
    plain, quick = Simulation(), Simulation()
    one, other = (
        sim.add_sender(packet_size=128, block_size=7, **options) for sim in (plain, quick)
    )

    def sendto(packet, _):
        if chance.random() < 0.1:
            raise BlockingIOError
        early.append(packet)
        quick.sent.append(packet)

    raw = types.SimpleNamespace(sendto=sendto)
    socket = types.SimpleNamespace(_socket=raw, _family=2, peer=Address("127.0.0.1", 9))
    plain.send(one, messages, interval=0.004)
    for message in messages:
        shortcut.write_and_send(other, socket, message, quick.now)
        quick.wait(0.004)
    assert (len(early) > 50, bool(early)) == (is_taken, is_taken)
    assert one.stats == other.stats
    assert "key" in options or quick.sent == plain.sent


class Previewing(Simulation):
    """Shows the shortcut the first packet of each batch, as the driver does."""

    def __init__(self, **options):
        super().__init__(**options)
        self.previewed, poll = 0, self.receiver.poll_events
        self.shortcut = shortcut.EarlyDelivery(self.receiver, self._receiving.events.extend)

        def poll_through_shortcut():
            while events := poll():
                self.shortcut.on_events(events)
            return []

        self.receiver.poll_events = poll_through_shortcut

    def inject(self, packets):
        self.previewed += any(map(self.shortcut.preview, packets[:1]))
        super().inject(packets)
        assert not self.shortcut.uncounted


def recorded(chance, **options):
    """The packets of two senders, in the order in which they left."""
    sim = Simulation()
    senders = [sim.add_sender(packet_size=128, **options) for _ in range(2)]
    for _ in range(60):
        message = chance.randbytes(chance.choice([0, 1, 20, 86, 87]))
        sim.send(chance.choice(senders), [message], interval=0.005)
    for sender in senders:
        sim.close(sender)
    return sim.sent


def disturbed(packets, chance, share):
    """In batches, with some lost, repeated, late, damaged, or altered under a good checksum."""
    timed = []
    for at, packet in enumerate(packets):
        altered = bytearray(packet)
        altered[chance.randrange(4, min(44, len(packet)))] ^= 1 << chance.randrange(8)
        forged = shortcut._checksum(altered[4:]).to_bytes(4, "little") + altered[4:]
        faults = [], [packet, packet], [bytes(altered)], [forged], [packet[:-1]]
        copies = chance.choice(faults) if chance.random() < share else [packet]
        timed += [(at + 9 * (chance.random() < share), copy) for copy in copies]
    packets = [packet for _, packet in sorted(timed)]
    while packets:
        count = chance.choice([1, 1, 1, 4])
        yield packets[:count]
        del packets[:count]


@settings(max_examples=40)
@given(
    st.integers(0, 2**32),
    st.sampled_from([{}, {"latency": 0.05}]),
    st.sampled_from([0, 0.05, 0.2]),
    st.booleans(),
)
def test_a_stream_is_received_the_same_either_way(seed, options, share, ordered):
    chance = random.Random(seed)
    plain, quick = (kind(ordered=ordered, max_wait=0.03) for kind in (Simulation, Previewing))
    for batch in disturbed(recorded(chance, **options), chance, share):
        for sim in plain, quick:
            sim.now += 0.003
            sim.inject(batch)
    assert quick.stats == plain.stats
    for sender in {event.sender for event in plain.events + quick.events}:
        one, other = ([e for e in sim.events if e.sender == sender] for sim in (plain, quick))
        assert one == other
    assert quick.previewed > 5 or share


def test_a_receiver_with_a_key_previews_no_plain_packet():
    forger, sim = Simulation(), Previewing(key=bytes(32))
    forger.send(forger.add_sender(block_size=99, max_delay=9), numbered(21), interval=0.001)
    sealed = Simulation()
    sealed.send(sealed.add_sender(key=bytes(32), max_delay=9), numbered(20), interval=0.001)
    sim.inject(sealed.sent)
    sim.inject(forger.sent[20:])
    assert sim.messages == numbered(20)


async def test_a_lone_message_is_read_before_the_core_sees_it_and_counts_at_once():
    async with open_receiver(HERE) as receiver, open_sender(receiver.address) as sender:
        early = 0
        for count, message in enumerate(numbered(30), 1):
            await asyncio.sleep(0.002)
            await sender.send(message)
            assert await receiver.recv() == message
            assert receiver.stats.messages_received == count
            early += receiver._shortcut.uncounted
        await until(lambda: not receiver._shortcut.uncounted)
    assert early > 0
