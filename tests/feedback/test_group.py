import pytest

from fecstream.feedback.group import State
from tests.feedback import scenarios
from tests.feedback.simulation import Flow, Link, Station, World
from tests.files.crowd import Crowd


def crowd(size=8, link=None, **options):
    """The first receiver has `link` to itself. The second has the most loss."""
    world = World(0)
    flow = Flow(world, Link(30e6, 0.1), 0.02, scenarios.NOISE, expected=size, **options)
    Station(flow, link=link)
    for number in range(1, size):
        Station(flow, 0.2 / number)
    return world, flow


def states(flow):
    known = {each.id: each.state for each in flow.feedback.receivers}
    return [known[each.reporter.id] for each in flow.stations]


@pytest.mark.parametrize("is_policer", [False, True])
def test_the_slowest_sets_the_rate(is_policer):
    world, flow = crowd(link=(slow := Link(8e6, 0.1, is_policer)))
    flow.stations[1].loss = 0.02 if is_policer else 0.2
    for each in flow.stations[2:]:
        each.loss = min(each.loss, flow.stations[1].loss)
    world.run(12)
    used, dropped, _ = slow.summary(4, 12)

    assert used > 0.85
    assert dropped < 0.05


def test_the_loss_is_that_of_the_worst():
    world, flow = crowd(30)
    world.run(3)

    assert flow.feedback.loss.share == pytest.approx(0.2, abs=0.03)


def test_a_receiver_under_the_least_rate_is_told_and_left_behind():
    world, flow = crowd(link=Link(4e6, 0.1), min_rate=10e6)
    world.run(8)

    assert states(flow) == [State.TOO_SLOW] + [State.ACTIVE] * 7
    assert flow.stations[0].reporter.is_left_behind
    assert flow.link.summary(6, 8)[0] > 0.85


def test_the_dead_and_the_restarted_are_named_and_hold_nobody_up():
    world, flow = crowd(timeout=4)
    world.run(1)
    flow.stations[1].is_up = flow.stations[5].is_up = False
    flow.stations[2].restart()
    world.run(6)
    gone = {e.address.host: e.state for e in flow.feedback.receivers if e.state is not State.ACTIVE}

    assert gone == {"receiver-1": "silent", "receiver-5": "silent", "receiver-2": "restarted"}
    assert flow.feedback.active == 6
    assert flow.link.summary(2, 6)[0] > 0.85


def test_a_large_group_costs_little_more_than_its_worst_and_reports_little():
    alone, together = (Crowd(0, count, 40_000_000).run() for count in (1, 100))

    assert together.packets < 1.1 * alone.packets
    assert together.reports < 0.03 * together.packets
    assert together.seconds < 1.3 * alone.seconds
