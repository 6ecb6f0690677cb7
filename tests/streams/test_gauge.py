from fecstream.streams.gauge import Gauge


def readings(gauge, burst, pause, bursts, start=0):
    return [gauge.is_quiet(burst * n, start + pause * n) for n in range(1, bursts + 1)]


def test_small_bursts_at_a_low_rate_stay_quiet():
    assert all(readings(Gauge(32), burst=20, pause=0.002, bursts=100))


def test_a_busy_stream_stays_busy_across_a_short_pause_and_not_a_long_one():
    gauge = Gauge(32)
    assert not any(readings(gauge, burst=100, pause=0.001, bursts=1000))
    assert not gauge.is_quiet(100_000, 1.02)
    assert gauge.is_quiet(100_000, 1.2)


def test_a_flood_that_is_expected_is_batched_from_its_first_packet():
    gauge = Gauge(32)
    gauge.expect_flood(0, 5.0)
    assert not gauge.is_quiet(1, 5.0001)
    assert gauge.is_quiet(1, 5.01)
