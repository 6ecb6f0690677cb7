import math
import random

import pytest

from fecstream.codec.window import Window, WindowDecoder, WindowEncoder, longest_window
from fecstream.streams.sending import redundancy
from fecstream.streams.sending.planner import RepairPlanner
from fecstream.streams.sending.redundancy import LossModel
from tests.streams.repair_simulation import (
    BLOCK_REPAIR,
    SOURCE,
    WINDOW_REPAIR,
    Schedule,
    simulate,
    steady,
)

MISSED = 2e-4


def planner_for(latency=0.2, loss=0.1, frame_size=1368):
    return RepairPlanner(latency, LossModel(loss), frame_size)


@pytest.mark.parametrize(
    ("bursts", "latency", "loss", "most_repair"),
    [
        (steady(50, 3000), 0.2, 0.1, 0.685),
        (steady(500, 8000), 0.2, 0.1, 0.28),
        (steady(500, 8000), 0.2, 0.2, 0.52),
        (steady(475, 8000), 0.12, 0.1, 0.32),
        (steady(50_000, 100_000, 50), 0.2, 0.1, 0.16),
        (steady(480, 8000, 16), 0.2, 0.1, 0.28),
        (steady(1, 1000), 0.2, 0.1, 3.3),
        (steady(3000, 30_000, 3000), 0.2, 0.1, 0.16),
    ],
    ids=["voice", "500", "500 at 20%", "video", "fast", "bursts", "lone", "huge bursts"],
)
def test_little_repair_leaves_few_frames_lost_or_late(bursts, latency, loss, most_repair):
    outcome = simulate(bursts, latency, loss)
    assert outcome.repair <= most_repair
    assert outcome.missed < MISSED


def test_most_frames_do_not_wait():
    outcome = simulate(steady(500, 8000), 0.2, 0.1)
    assert outcome.median_wait < 0.001
    assert 0 < outcome.wait_99 < 0.09


def test_the_last_frames_before_a_pause_get_their_repair():
    bursts = [(2 * turn + time, 1) for turn in range(20) for time, _ in steady(500, 100)]
    assert simulate(bursts, 0.2, 0.1).missed < MISSED


def test_losses_in_bursts_get_more_repair():
    assert simulate(steady(500, 8000), 0.4, 0.1, burst=10).missed < 1e-3


def test_the_code_follows_the_rate_up_and_down():
    bursts = [
        (turn + time, count)
        for turn, rate, burst in [(0, 500, 1), (1, 50_000, 50), (2, 500, 1)]
        for time, count in steady(rate, rate, burst)
    ]
    packets = Schedule(planner_for(), bursts).packets
    for start, kind in (0.5, WINDOW_REPAIR), (1.5, BLOCK_REPAIR), (2.5, WINDOW_REPAIR):
        assert {each[1] for each in packets if start < each[0] < start + 0.4} == {SOURCE, kind}
    assert simulate(bursts, 0.2, 0.1).missed < MISSED


@pytest.mark.parametrize("frame_size", [1368, 60_000])
def test_windows_are_legal_and_cover_every_frame(frame_size):
    packets = Schedule(planner_for(5.0, frame_size=frame_size), steady(100, 3000, 100)).packets
    windows = [range(*packet[2:]) for packet in packets if packet[1] != SOURCE]
    assert max(map(len, windows)) <= longest_window(frame_size)
    assert set().union(*windows) == set(range(3000))


def test_repair_follows_the_reported_loss():
    planner, position = planner_for(0.4), 0

    def ratio(model):
        nonlocal position
        planner.expect(model)
        repair = []
        for _ in range(1500):
            planner.note_source(position, 1, position / 500)
            repair.append(planner.poll(position / 500))
            position += 1
        return sum(each.symbols for each in repair[500:] if each) / 1000

    assert ratio(LossModel(0)) == 0
    assert 0.33 < ratio(LossModel(0.25)) < 0.6
    assert 0.11 < ratio(LossModel(0.1)) < 0.25


def test_flushing_leaves_nothing_due():
    planner = planner_for()
    planner.note_source(7, 1, 0.0)
    assert planner.flush() == (Window(7, 8), 3)
    assert planner.deadline == math.inf


def test_the_real_code_delivers_mixed_sizes_in_time():
    rng = random.Random(0)
    encoder, decoder = WindowEncoder(1), WindowDecoder(1)
    packets = Schedule(planner_for(), steady(500, 3000)).packets
    frames, known = {}, {}
    for number, (now, kind, first, end) in enumerate(packets):
        if kind == SOURCE:
            frames[first] = rng.randbytes(rng.choice([10, 100, 1300])) + b"."
            encoder.add(first, [frames[first]])
        if rng.random() < 0.1:
            continue
        if kind == SOURCE:
            new = {first: frames[first]} | decoder.add_source([(first, frames[first])])
        else:
            symbol = encoder.repair(Window(first, end), number).tobytes()
            new = decoder.add_repair(Window(first, end), number, symbol)
        assert all(now <= position / 500 + 0.2 for position in new)
        known |= {position: frame.rstrip(b"\0") for position, frame in new.items()}
    assert known == frames


@pytest.mark.parametrize("model", [LossModel(0.1), LossModel(0.3, burst=5)])
def test_few_counts_are_solved_and_the_rest_lie_close(model):
    solve = redundancy._repair_after
    solve.cache_clear()
    repair = [model.repair_after(frames) for frames in range(1, 513)]
    assert solve.cache_info().misses <= 32
    for frames in range(1, 513, 7):
        assert repair[frames - 1] == pytest.approx(solve(model, frames), rel=0.005)
