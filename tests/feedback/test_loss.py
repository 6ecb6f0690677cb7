import numpy as np
import pytest

from fecstream.feedback.loss import LossEstimator


def measure(meter, is_lost):
    for interval in is_lost.reshape(-1, 100):
        meter.add(100, 100 - int(interval.sum()))
    return meter.loss


@pytest.mark.parametrize(("run", "burstiness"), [(1, 1), (10, 10)])
def test_the_share_is_within_its_error_and_runs_show_as_burstiness(run, burstiness):
    """Runs of one fixed length multiply the variance by that length."""
    loss = measure(
        LossEstimator(), (np.random.default_rng(0).random(20_000 // run) < 0.1).repeat(run)
    )

    assert abs(loss.share - 0.1) < 3 * loss.error < 0.08
    assert loss.burstiness == pytest.approx(burstiness, rel=0.35)


@pytest.mark.parametrize(("before", "after"), [(0, 0.25), (0.25, 0)])
def test_a_jump_is_followed_within_300_packets(before, after):
    meter, rng = LossEstimator(), np.random.default_rng(0)
    measure(meter, rng.random(20_000) < before)

    assert measure(meter, rng.random(300) < after).share == pytest.approx(after, abs=0.07)
