"""Links with capacity to spare, which must not be taken for congested ones."""

import pytest

from fecstream.emulation import Link, LinkConfig
from fecstream.feedback.disruptions import Disruptions
from fecstream.feedback.steps import Sample
from tests.feedback import scenarios
from tests.files.two_way import TwoWay


def counted_as_lost(losses):
    """Of intervals of 100 packets and 0.1 s, which lose `losses`."""
    disruptions, received = Disruptions(), 0
    for number, lost in enumerate([0, *losses]):
        received += 100 - lost
        time, sent = number / 10, 100 * (number + 1)
        counted = disruptions.without_outages(Sample(time, sent, 1000 * sent, 0, time, received))
    return counted.packets_sent - counted.packets_received


def test_heavy_loss_counts_only_if_it_persists():
    assert counted_as_lost([0, 90, 90, 0]) == 0
    assert counted_as_lost([0, 90, 90, 90, 0]) == 270


def test_outages_that_take_much_of_the_time_count_too():
    assert counted_as_lost([0, 100, 100] * 100 + [0]) > 10_000


@pytest.mark.parametrize(
    "link",
    [
        {"loss": 0.1, "burst": 20},
        {"blackout": 0.2, "blackout_every": 1, "blackout_at": 0.5},
        {"delay": 0.01, "jitter": 0.05},
    ],
    ids=["bursts", "blackouts", "reordering"],
)
def test_a_file_keeps_most_of_the_link(link, tmp_path):
    (tmp_path / "file").write_bytes(bytes(20_000_000))
    with TwoWay() as network:
        member = network.add(tmp_path / "out")
        link = {"rate": "20M", "delay": 0.025, "queue": 0.1} | link
        member.forward, member.backward = (Link(LinkConfig(seed=s, **link)) for s in (4, 5))
        network.send(tmp_path / "file")
        network.run(4)
        network.sent.clear()
        network.run(3)

        assert 0.7 < 8 * sum(each.size for each in network.sent) / 3 / 20e6 < 1.3


def test_loss_of_more_than_half_is_found_to_be_random():
    def used(seed):
        world, flow, _ = scenarios.alone(seed, 20e6, 0.04, loss=0.6)
        world.run(30)
        return flow.link.summary(15, 30)[0]

    assert min(map(used, range(6))) > 0.7
