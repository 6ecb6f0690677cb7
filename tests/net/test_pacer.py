import math
import random

import numpy as np
import pytest

from fecstream.errors import ArgumentError
from fecstream.net import Pacer

BACKLOG = np.full(5000, 1400)
RATES = [1e6, 1e7, 1e8, 1e9, 2e9]


def exact(delay, _):
    return delay


def thread_sleep(delay, generator):
    return delay + generator.uniform(50e-6, 150e-6)


def millisecond_timer(delay, generator):
    """Rounds to whole milliseconds, and fires early or late."""
    return max(20e-6, round(delay, 3) + generator.uniform(-0.5e-3, 1.2e-3))


def stalling(delay, generator):
    """Loses about a tenth of its time, 30 ms at once."""
    return delay + (0.03 if generator.random() < min(delay, 0.01) / 0.3 else 0)


def run(pacer, seconds, sleep=exact, start=1000.0):
    """The size of each burst that a sender with a backlog gets out."""
    generator, now, bursts = random.Random(1), start, []
    while now < start + seconds:
        burst = 0
        while count := pacer.admit(BACKLOG, now):
            burst += count
        bursts.append(burst)
        now += sleep(pacer.delay(now), generator)
    return bursts


@pytest.mark.parametrize("sleep", [exact, thread_sleep, millisecond_timer, stalling])
@pytest.mark.parametrize("rate", RATES)
def test_the_rate_holds_whatever_the_timer(rate, sleep):
    assert sum(run(Pacer(rate), 3, sleep)) * 1400 * 8 / 3 == pytest.approx(rate, rel=0.02)


def test_bursts_at_100m_fit_a_default_receive_buffer_even_after_a_stall():
    kernel_cost_of_a_packet = 2304
    assert max(run(Pacer(1e8), 3, stalling)) * kernel_cost_of_a_packet < 208 * 1024 * 2 / 3


def test_bursts_at_high_rates_fill_a_segmented_send():
    assert min(run(Pacer(1e9), 0.1)) >= 65_507 // 1400


def test_a_long_pause_earns_only_a_little_credit():
    pacer = Pacer(1e8)
    run(pacer, 0.1)
    assert sum(run(pacer, 1, start=2000.0)) * 1400 * 8 == pytest.approx(1.05e8, rel=0.01)


def test_a_lone_packet_leaves_at_once_however_large_and_is_paid_for_after():
    pacer = Pacer(8000)
    assert pacer.admit(np.array([60_000, 1]), 5.0) == 1
    assert pacer.delay(5.0) == pytest.approx(60)
    assert pacer.admit(np.array([1]), 64.0) == 0


def test_unpaced_admits_everything():
    pacer = Pacer(math.inf)
    assert (pacer.admit(BACKLOG, 0.0), pacer.delay(0.0)) == (5000, 0)


def test_nothing_to_send_admits_nothing():
    assert Pacer(1e6).admit(BACKLOG[:0], 0.0) == 0


@pytest.mark.parametrize("first", [1000, 1e9, math.inf])
def test_a_new_rate_holds_at_once(first):
    pacer = Pacer(first)
    pacer.admit(BACKLOG, 1000.0)
    pacer.rate = 1e8
    assert sum(run(pacer, 1)) * 1400 * 8 == pytest.approx(pacer.rate, rel=0.01)


def test_setting_the_same_rate_forgives_no_debt():
    pacer = Pacer(1e6)
    pacer.admit(BACKLOG, 0.0)
    pacer.rate = 1e6
    assert pacer.admit(BACKLOG, 0.0) == 0


@pytest.mark.parametrize("rate", [0, -1, math.nan])
def test_a_rate_must_be_positive(rate):
    with pytest.raises(ArgumentError, match="rate"):
        Pacer(rate)
