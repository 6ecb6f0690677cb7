import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fecstream.emulation import Link, LinkConfig
from fecstream.errors import ArgumentError
from fecstream.packets import Packets

EVERYTHING = {"loss": 0.2, "jitter": "5ms", "reorder": 0.1, "duplicate": 0.1, "corrupt": 0.1}


def numbered(count, size=4):
    return [number.to_bytes(4).ljust(size, b"\0") for number in range(count)]


def drain(link):
    """Every packet in flight, as (time of arrival, packet)."""
    arrivals = []
    while (now := link.deadline) is not None:
        arrivals += [(now, packet) for packet in link.receive(now).to_list()]
    return arrivals


def cross(packets, **options):
    link = Link(LinkConfig(**{"seed": 1} | options))
    link.send(Packets.of(packets), 0.0)
    return drain(link), link.stats


def loss_pattern(count, **options):
    """The share lost, and the mean length of a run of losses."""
    arrivals, stats = cross(numbered(count), **options)
    gaps = np.diff([-1, *(int.from_bytes(packet) for _, packet in arrivals), count]) - 1
    assert gaps.sum() == stats.lost
    return stats.lost / count, gaps[gaps > 0].mean()


def test_a_perfect_link_delivers_everything_at_once():
    packets = [b"", b"one", bytes(65_507)]
    assert cross(packets)[0] == [(0.0, packet) for packet in packets]


def test_an_idle_link_has_no_deadline_and_no_packets():
    link = Link(LinkConfig(loss=0.5, burst=3, jitter=1))
    link.send(Packets.of([]), 0.0)
    assert link.deadline is None
    assert len(link.receive(9.0)) == 0


def test_the_senders_buffer_may_be_reused():
    link, packets = Link(LinkConfig()), Packets.of([b"kept"])
    link.send(packets, 0.0)
    packets.data[:] = 0
    assert link.receive(0.0).to_list() == [b"kept"]


def test_memoryless_loss_has_the_asked_share_and_geometric_runs():
    assert loss_pattern(100_000, loss=0.3) == pytest.approx((0.3, 1 / 0.7), rel=0.02)


def test_bursts_have_the_asked_share_and_length():
    assert loss_pattern(200_000, loss=0.2, burst=8) == pytest.approx((0.2, 8), rel=0.05)


def test_leaky_states_keep_the_share_and_still_cluster_losses():
    share, run = loss_pattern(200_000, loss=0.1, burst=20, bad_loss=0.6, good_loss=0.02)
    assert share == pytest.approx(0.1, rel=0.05)
    assert run > 1.5  # memoryless loss would give 1.11


def test_total_loss_delivers_nothing():
    assert cross(numbered(100), loss="100%")[0] == []


@pytest.mark.parametrize("options", [{"loss": 0.3}, {"loss": 0.3, "burst": 4}, EVERYTHING])
@given(cuts=st.lists(st.integers(0, 200), max_size=20))
def test_a_seed_does_the_same_however_packets_are_batched(options, cuts):
    packets, link = numbered(200), Link(LinkConfig(seed=1, **options))
    for first, end in itertools.pairwise([0, *sorted(cuts), 200]):
        link.send(Packets.of(packets[first:end]), 0.0)
    assert (drain(link), link.stats) == cross(packets, **options)


@pytest.mark.parametrize("seeds", [(1, 2), (None, None)])
def test_another_seed_or_none_loses_other_packets(seeds):
    first, second = (cross(numbered(200), loss=0.5, seed=seed)[0] for seed in seeds)
    assert first != second


def test_other_impairments_do_not_change_which_packets_are_lost():
    plain, _ = cross(numbered(500), loss=0.3)
    shaken, _ = cross(numbered(500), loss=0.3, jitter="1ms", duplicate=0.2)
    assert {packet for _, packet in plain} == {packet for _, packet in shaken}


def test_delay_holds_packets_until_their_time_and_keeps_their_order():
    link = Link(LinkConfig(delay="250ms"))
    link.send(Packets.of(numbered(50)), 1.0)
    assert link.deadline == 1.25
    assert len(link.receive(1.249)) == 0
    assert link.receive(1.25).to_list() == numbered(50)


def test_jitter_spreads_arrivals_evenly_after_the_delay():
    times = np.array([time for time, _ in cross(numbered(5000), delay=1, jitter=2)[0]])
    assert np.quantile(times, [0, 0.25, 0.5, 1]) == pytest.approx([1, 1.5, 2, 3], abs=0.05)
    assert times.min() >= 1 and times.max() <= 3


def test_reordered_packets_come_late():
    arrivals, stats = cross(numbered(2000), reorder=0.25, reorder_delay="3ms")
    assert sum(time == 0.003 for time, _ in arrivals) == stats.reordered
    assert stats.reordered == pytest.approx(500, rel=0.15)
    assert sorted(packet for _, packet in arrivals) == numbered(2000)


def test_duplicates_are_extra_copies():
    arrivals, stats = cross(numbered(2000), duplicate=0.25)
    assert len(arrivals) - 2000 == stats.duplicated == pytest.approx(500, rel=0.15)
    assert {packet for _, packet in arrivals} == set(numbered(2000))


def test_corruption_flips_one_bit_anywhere_and_spares_empty_packets():
    arrivals, stats = cross([bytes(2)] * 500 + [b""], corrupt=1.0)
    assert {int.from_bytes(packet) for _, packet in arrivals[:-1]} == {1 << n for n in range(16)}
    assert (arrivals[-1][1], stats.corrupted) == (b"", 500)


def test_a_bottleneck_spaces_packets_and_drops_what_its_queue_cannot_hold():
    arrivals, stats = cross(numbered(100, size=1250), rate="1M", queue="95ms")
    assert [time for time, _ in arrivals] == pytest.approx(np.arange(1, 11) / 100)
    assert [packet for _, packet in arrivals] == numbered(10, size=1250)
    assert stats.throttled == 90


def test_packets_in_flight_are_bounded_and_room_comes_back():
    link = Link(LinkConfig(delay=1, memory_limit="100kB"))
    for now in 0.0, 2.0:
        link.send(Packets.of(numbered(1000, size=1000)), now)
        assert 50 < len(drain(link)) <= 100
    assert link.stats.overflowed == 2000 - link.stats.delivered


def test_the_counts_add_up():
    arrivals, stats = cross(numbered(5000, size=100), rate="10M", memory_limit="300k", **EVERYTHING)
    dropped = stats.lost, stats.throttled, stats.overflowed
    assert all(dropped)
    assert len(arrivals) == stats.delivered == 5000 + stats.duplicated - sum(dropped)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"loss": 1.5}, "loss"),
        ({"loss": "30"}, "30%"),
        ({"burst": 0.5}, "burst"),
        ({"loss": 0.8, "burst": 2}, "at least 4 "),
        ({"loss": 0.6, "burst": 5, "bad_loss": 0.5}, "below bad_loss"),
        ({"bad_loss": 0.5}, "set burst"),
        ({"seed": -1}, "seed"),
        ({"los": 0.1}, "no option 'los'"),
    ],
)
def test_a_wrong_setting_is_named(options, words):
    with pytest.raises(ArgumentError, match=words):
        LinkConfig(**options)


def survivors_by_second(**options):
    """Of one packet a second, from a time far from zero."""
    link = Link(LinkConfig(seed=1, **options))
    for second, packet in enumerate(numbered(12)):
        link.send(Packets.of([packet]), 1000.0 + second)
    return [int.from_bytes(packet) for _, packet in drain(link)], link.stats


@pytest.mark.parametrize("delay", [0, "1.5s"])
@pytest.mark.parametrize(
    ("timing", "dark"),
    [
        ({}, {0, 1}),
        ({"blackout_at": "5s"}, {5, 6}),
        ({"blackout_at": 4, "blackout_every": 5}, {4, 5, 9, 10}),
    ],
)
def test_a_blackout_is_timed_from_the_first_packet(timing, dark, delay):
    arrived, stats = survivors_by_second(blackout="2s", delay=delay, **timing)
    assert arrived == sorted(set(range(12)) - dark)
    assert (stats.blacked_out, stats.lost) == (len(dark), 0)


def test_a_blackout_changes_no_other_packets_fate():
    without, _ = survivors_by_second(loss=0.4)
    arrived, stats = survivors_by_second(loss=0.4, blackout=3, blackout_at=2)
    assert arrived == [second for second in without if not 2 <= second < 5]
    assert stats.delivered == stats.received - stats.lost - stats.blacked_out


@pytest.mark.parametrize(
    "options", [{"blackout_at": 1}, {"blackout_every": 1}, {"blackout": 2, "blackout_every": 2}]
)
def test_a_blackout_that_makes_no_sense_is_refused(options):
    with pytest.raises(ArgumentError, match="blackout"):
        LinkConfig(**options)
