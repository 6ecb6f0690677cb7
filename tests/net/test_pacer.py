import math
import random

import pytest

from fecstream.net.pacer import Pacer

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
        while budget := pacer.budget(now):
            count = max(1, budget // 1400)
            pacer.charge(1400 * count, now)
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
    assert pacer.budget(5.0)
    pacer.charge(60_000, 5.0)
    assert pacer.delay(5.0) == pytest.approx(60)
    assert pacer.budget(64.0) == 0


def test_unpaced_is_never_in_debt():
    pacer = Pacer(math.inf)
    pacer.charge(10**9, 0.0)
    assert pacer.budget(0.0) > 65_507
    assert pacer.delay(0.0) == 0


@pytest.mark.parametrize("first", [1000, 1e9, math.inf])
def test_a_new_rate_holds_at_once(first):
    pacer = Pacer(first)
    pacer.charge(1400, 1000.0)
    pacer.set_rate(1e8, 1000.0)
    assert sum(run(pacer, 1)) * 1400 * 8 == pytest.approx(1e8, rel=0.01)


@pytest.mark.parametrize("rate", [1e6, 1e8])
def test_a_rate_that_is_set_every_5_ms_neither_gains_nor_loses(rate):
    pacer, sent = Pacer(rate), 0
    for millisecond in range(4000):
        now = millisecond / 1000
        if millisecond % 5 == 0:
            pacer.set_rate(rate * (1.5 if millisecond % 10 else 0.5), now)
        while budget := pacer.budget(now):
            pacer.charge(size := max(1400, budget), now)
            sent += size
    assert sent * 8 / 4 == pytest.approx(rate, rel=0.01)
