"""A seeded sample of what benchmarks/feedback_virtual.py runs. All time is virtual."""

import random

import numpy as np
import pytest

from fecstream.feedback.congestion import CongestionController
from fecstream.feedback.steps import Sample
from tests.feedback import scenarios
from tests.feedback.simulation import PACKET, Cubic, Flow, Link, Station, World


@pytest.mark.parametrize(
    ("rate", "round_trip", "kind", "loss"),
    [
        (1e6, 0.001, "deep", 0),
        (1e6, 0.6, "shallow", 0),
        (30e6, 0.02, "deep", 0.3),
        (30e6, 0.02, "policer", 0.1),
        (1e9, 0.001, "shallow", 0.3),
    ],
)
def test_a_long_transfer_fills_the_link_and_not_its_queue(rate, round_trip, kind, loss):
    used, dropped, wait = scenarios.steady(0, rate, round_trip, kind, loss)

    assert used > 0.85
    assert dropped < 0.03
    assert wait < max(round_trip / 2, 0.01)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_heavy_loss_and_stalls_do_not_wear_down_the_rate_at_a_shallow_queue(seed):
    used, dropped, _ = scenarios.steady(seed, 30e6, 0.05, "shallow", 0.3)

    assert used > 0.85
    assert dropped < 0.03


def test_what_a_policer_drops_at_the_start_is_not_learned_as_random_loss():
    assert scenarios.steady(5, 30e6, 0.05, "policer", 0).dropped < 0.03


def test_the_rate_is_found_within_a_few_round_trips():
    seconds, _ = scenarios.long_link(0, 50_000_000, 0)

    assert seconds < 4.85


@pytest.mark.parametrize(("factor", "kind"), [(0.5, "deep"), (0.5, "policer"), (2, "deep")])
def test_a_change_of_rate_is_followed(factor, kind):
    used, dropped, wait = scenarios.change(0, factor, 30e6, 0.05, kind, 0.01)

    assert used > 0.85
    assert dropped < 0.03
    assert wait < 0.025


def test_jitter_is_not_a_queue():
    assert all(scenarios.jittery(seed, 100e6, 0.1, 0.02).used > 0.85 for seed in range(3))


@pytest.mark.parametrize("seed", range(4))
def test_a_stall_does_not_end_the_search_for_the_rate(seed):
    assert scenarios.early_stall(seed, 100e6, 0.02, 0.1).used > 0.8


def test_a_cut_that_a_stall_caused_is_taken_back():
    assert all(scenarios.late_stalls(seed, 100e6, 0.1).used > 0.94 for seed in range(3))


def test_a_rise_in_random_loss_is_not_congestion():
    world, flow, station = scenarios.alone(0, 30e6, 0.02)
    world.run(2)
    station.loss = 0.25
    world.run(5)

    assert flow.link.summary(3, 5)[0] > 0.85


def test_a_blackout_stops_the_data_and_costs_a_few_round_trips():
    extra_seconds, sent = scenarios.blackout(0, 100e6, 0.1, 0.1)

    assert extra_seconds < 0.3
    assert sent < 0.001


def test_a_slow_receiver_is_a_bottleneck():
    used, dropped, _ = scenarios.slow_receiver(0, 200e6, 208 * 1024)

    assert used > 0.85
    assert dropped < 0.03


def test_a_fast_receiver_that_stalls_is_reached_quickly_through_loss():
    assert scenarios.slow_receiver(0, 3e9, 2**24, loss=0.1).used > 0.8


@pytest.mark.parametrize("is_told", [False, True])
def test_loss_that_does_not_rise_with_the_rate_is_congestion_if_the_receiver_overflows(is_told):
    controller, sent, received = CongestionController(random.Random(0)), 0, 0
    for now in np.arange(0, 3, 0.005):
        packets, is_fast = round(0.005 * min(controller.rate, 1e9) / 8000), controller.rate > 1e8
        sent, received = sent + packets, received + round(packets * (0.7 if is_fast else 1))
        sample = Sample(now, sent, 1000 * sent, 0, now, received, is_fast and is_told)
        controller.update(sample, 0.001, 40, now)

    assert (received > 0.9 * sent, sent * 8000 / 3 > 70e6) == (is_told, True)


@pytest.mark.parametrize("queue", [0.1, 0.02], ids=["deep", "overflowed by two raises at once"])
def test_two_transfers_share_a_link(queue):
    assert 0.4 < scenarios.contest(0, 20e6, 0.02, queue)[0] < 0.6


def test_tcp_keeps_a_quarter_and_does_not_take_it_all():
    assert 0.25 < scenarios.contest(0, 20e6, 0.02, 0.02, rival=Cubic)[0] < 0.75


@pytest.mark.parametrize("seed", range(3))
def test_tcp_that_joins_a_full_link_soon_has_its_part(seed):
    assert 0.3 < scenarios.newcomer(seed, 100e6, 0.1, 0.1, Cubic)[0] < 0.75


def test_the_queue_that_tcp_builds_seldom_ends_the_search_for_the_rate():
    def share(seed):
        world, link, start = World(seed), Link(50e6, 0.3), 4 + seed
        tcp = Cubic(world, link, 0.1)
        Station(ours := Flow(world, link, 0.1, scenarios.NOISE, start=start))
        world.run(start + 2)
        tcp.passed = ours.passed = 0
        world.run(start + 17)
        return ours.passed / (ours.passed + tcp.passed)

    assert 0.2 < np.median([share(seed) for seed in range(5)]) < 0.75


def test_a_longer_route_is_not_a_queue():
    assert scenarios.new_route(0, 100e6, 0.1, 0.02).used > 0.92


def test_the_ceiling_holds():
    world, flow, _ = scenarios.alone(0, 100e6, 0.02, max_rate=10e6)
    world.run(3)

    assert 0.093 < flow.link.summary(1, 3)[0] < 0.103


def test_a_live_stream_keeps_its_headroom_through_jumps_of_loss():
    late, least, most = scenarios.live(0, seconds=12)

    assert late < 0.05
    assert 1 < least <= most < 4


def test_a_live_stream_goes_on_without_reports_and_is_heard_again():
    world, flow, _ = scenarios.alone(0, 1e8, 0.02, is_live=True, max_rate=1e6, timeout=3)
    world.run(2)
    flow.is_cut, before = True, flow.feedback.packets_sent
    world.run(9)
    assert flow.feedback.loss is None
    assert (flow.feedback.packets_sent - before) * 8 * PACKET > 0.95 * 7e6

    flow.is_cut = False
    world.run(10)
    assert flow.feedback.loss is not None


@pytest.mark.parametrize("seed", [1, 4])
def test_a_rate_that_has_collapsed_comes_back_between_blackouts(seed):
    world, flow, station = scenarios.alone(seed, 20e6, 0.002, loss=0.07)
    station.reordering, link = 0.01, flow.link
    for start in range(2, 40, 6):
        world.at(start, setattr, flow, "is_cut", True)
        world.at(start + 1, setattr, flow, "is_cut", False)
    world.at(4, setattr, flow, "link", Link(2e5, 0.3))
    world.at(22, setattr, flow, "link", link)
    world.run(22)
    assert flow.feedback.rate < 1e6
    world.run(37)
    assert flow.feedback.rate > 10e6
