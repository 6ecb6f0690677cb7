"""The shortcut for a lone message must send just what the general path would."""

import random
import types

import pytest

from fecstream import Address
from fecstream.streams.sending import shortcut
from tests.streams.simulation import Simulation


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
