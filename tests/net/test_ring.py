from collections import deque

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fecstream.net.addresses import CONTACTED_SIZE, pack
from fecstream.net.ring import MOST_PACKETS, ORIGIN, PAYLOAD, Ring, commit, reserve
from fecstream.values import Address
from tests.net.support import payloads

MIB = 1 << 20


def write(ring, record, packet_length=None, port=1):
    """Do as a driver does. True if the reader is to be woken."""
    at = reserve(ring.words)
    addressed = pack(("127.0.0.1", port)) + bytes(CONTACTED_SIZE) + record
    ring.memory[8 * (at + ORIGIN) : 8 * (at + PAYLOAD) + len(record)] = addressed
    tally = np.zeros(2, np.int64)
    return commit(ring.words, tally, at, len(record), packet_length or len(record))


def listed(arrivals):
    return [(origin, packet) for origin, packets in arrivals for packet in packets.to_list()]


writes = st.tuples(st.sampled_from([0, 1, 1400, 65_535]), st.integers(1, 12), st.integers(1, 2))
takes = st.sampled_from([0, 1, 100_000, 4 * MIB])


@given(st.lists(writes | takes, min_size=20, max_size=60))
def test_it_is_a_queue_and_what_was_taken_stays_whole_until_the_next_take(steps):
    ring, model, held, copy = Ring(MIB), deque(), [], []
    for seed, step in enumerate([*steps, 4 * MIB]):
        if isinstance(step, int):
            assert listed(held) == copy
            held = ring.take(step)
            copy = listed(held)
            assert copy == [model.popleft() for _ in copy]
        else:
            length, count, port = step
            for record in payloads([length] * count, seed):
                overflows = ring.overflows
                write(ring, record, port=port)
                if ring.overflows == overflows:
                    model.append((Address("127.0.0.1", port), record))
        assert bool(ring.backlog) == bool(model)
    assert not model


def test_a_coalesced_record_is_cut_into_its_packets():
    ring = Ring(MIB)
    write(ring, b"aaabbbc", 3)
    write(ring, b"ddee", 2)
    [(_, packets)] = ring.take(MIB)
    assert packets.to_list() == [b"aaa", b"bbb", b"c", b"dd", b"ee"]


def test_small_packets_are_packed_densely_and_taken_in_bounded_batches():
    ring = Ring(4 * MIB)
    for _ in range(50_000):
        write(ring, bytes(8))  # a record of 64 bytes
    assert ring.overflows == 0
    counts = [len(ring.take(4 * MIB)[0].packets) for _ in range(2)]
    assert counts[0] <= MOST_PACKETS
    assert sum(counts) == 50_000


def test_a_full_ring_counts_packets_and_not_records():
    ring = Ring(MIB)
    for _ in range(100):
        write(ring, bytes(60_000), 1000)
    assert len(listed(ring.take(4 * MIB))) + ring.overflows == 6000
    assert ring.overflows > 4000


def test_a_reader_that_keeps_up_touches_little_of_a_large_ring():
    ring = Ring(64 * MIB)
    for _ in range(1000):
        write(ring, bytes(60_000))
        assert ring.take(MIB)[0].packets.starts[0] < 2 * MIB


def test_the_reader_is_woken_once_and_only_when_it_asked():
    ring = Ring(MIB)
    assert not write(ring, b"unasked")
    ring.take(MIB)
    assert ring.ask_to_be_woken()
    assert [write(ring, b"first"), write(ring, b"second")] == [True, False]
    assert not ring.ask_to_be_woken()
