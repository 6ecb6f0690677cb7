"""Recorded live streams stay readable, by the package and from the specification alone."""

import pytest

from tests.streams.simulation import Simulation

from .reader import read_stream
from .reader_packets import LIVE_FRAME, WINDOW_REPAIR, parse_packet
from .record_live import MESSAGES, OPTIONS, record, recorded


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize("get", [recorded, record])
def test_the_reader_recovers_a_live_stream_and_only_with_repair(get, name):
    datagrams, key = get(name), OPTIONS[name].get("key")

    def is_repair(datagram):
        p = parse_packet(datagram, key)
        return p and (p.kind == WINDOW_REPAIR or (p.kind == LIVE_FRAME and p.seed & 0x8000))

    stream = read_stream(datagrams, key)
    assert (stream.messages, stream.final_count) == (dict(enumerate(MESSAGES)), len(MESSAGES))
    source = [datagram for datagram in datagrams if not is_repair(datagram)]
    assert len(read_stream(source, key).messages) < len(MESSAGES)


@pytest.mark.parametrize("name", OPTIONS)
def test_a_recorded_live_stream_is_received(name):
    simulation = Simulation(key=OPTIONS[name].get("key"))
    for datagram in recorded(name):
        simulation.inject([datagram])
    assert (simulation.messages, simulation.ends) == (MESSAGES, [True])
