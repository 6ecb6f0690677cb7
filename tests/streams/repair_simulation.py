"""A live stream's repair in virtual time: the real planner, and a decoder that only counts."""

import math
from typing import NamedTuple

import numba
import numpy as np

from fecstream.streams.sending.planner import RepairPlanner
from fecstream.streams.sending.redundancy import LossModel

SOURCE, WINDOW_REPAIR, BLOCK_REPAIR = range(3)
BAND_CODE_EXCESS = 8  # symbols beyond k, which is more than the band code mostly needs


class Outcome(NamedTuple):
    repair: float
    """Repair packets for each source packet."""
    missed: float
    """The share of frames that were lost or late."""
    median_wait: float
    wait_99: float


class Schedule:
    """The packets that a planner sends for `bursts`: pairs of a time and a count of frames."""

    def __init__(self, planner, bursts):
        self.packets = []  # time, kind, first position, end
        self._planner = planner
        self._end = self._block_first = 0
        self._block_deadline = math.inf
        for now, count in bursts:
            self._run_timers(now)
            self._send(count, now)
        self._run_timers(1e9)

    def _run_timers(self, until):
        while (now := min(self._planner.deadline, self._block_deadline)) <= until:
            self._poll(now, 0)

    def _send(self, waiting, now):
        planner = self._planner
        self._poll(now, waiting)
        while waiting:
            count = min(waiting, planner.room - (self._end - self._block_first))
            self.packets += [(now, SOURCE, p, p + 1) for p in range(self._end, self._end + count)]
            planner.note_source(self._end, count, now)
            self._end, waiting = self._end + count, waiting - count
            if planner.blocks:
                self._block_deadline = min(self._block_deadline, now + planner.blocks.max_delay)
            else:
                self._block_first = self._end
            self._poll(now, waiting)

    def _poll(self, now, waiting):
        if repair := self._planner.poll(now, waiting):
            self.packets += [(now, WINDOW_REPAIR, *repair.window)] * repair.symbols
        k, blocks = self._end - self._block_first, self._planner.blocks
        if k and (not blocks or k >= blocks.size or now >= self._block_deadline):
            packet = now, BLOCK_REPAIR, self._block_first, self._end
            self.packets += [packet] * self._planner.block_repair(k)
            self._block_first, self._block_deadline = self._end, math.inf


def steady(rate, count, burst=1):
    return [(index * burst / rate, burst) for index in range(count // burst)]


def simulate(bursts, latency, loss, burst=1.0, frames=10**6):
    """Send the same schedule through fresh losses until about `frames` have been sent."""
    planner = RepairPlanner(latency, LossModel(loss, burst), frame_size=1368)
    packets = np.array(Schedule(planner, bursts).packets)
    times, (kinds, firsts, ends) = packets[:, 0].copy(), packets[:, 1:].T.astype(np.int64, "C")
    sent = times[kinds == SOURCE]
    recovery = min(1 / burst, 1 - loss)
    repeats = max(1, frames // len(sent))
    known = np.array(
        [known_at(times, kinds, firsts, ends, loss, recovery, seed) for seed in range(repeats)]
    )
    is_missed = known - sent > latency
    in_order = np.maximum.accumulate(np.minimum(known, sent + latency), axis=1)
    waits = np.quantile((in_order - sent)[~is_missed], [0.5, 0.99])
    return Outcome(len(times) / len(sent) - 1, is_missed.mean(), *waits)


@numba.njit(cache=True)
def known_at(times, kinds, firsts, ends, loss, recovery, seed):
    """When each frame arrives or is recovered.

    Packets come in order, so the frames that a repair symbol solves are the newest few missing:
    as many as there are equations that involve no older one.
    """
    np.random.seed(seed)
    known = np.full(ends.max(), np.inf)
    missing, equations = np.zeros(len(known), np.int64), np.zeros(len(known), np.int64)
    count, excess, is_lost = 0, 0, np.random.random() < loss
    for packet in range(len(times)):
        is_lost = np.random.random() < (1 - recovery if is_lost else recovery * loss / (1 - loss))
        if kinds[packet] == SOURCE:
            excess = 0
            if is_lost:
                missing[count], equations[count] = firsts[packet], 0
                count += 1
            else:
                known[firsts[packet]] = times[packet]
            continue
        oldest = np.searchsorted(missing[:count], firsts[packet])
        if is_lost or oldest == count or np.random.random() < 1 / 256:
            continue
        if kinds[packet] == BLOCK_REPAIR and ends[packet] - firsts[packet] > 64:
            excess += 1
            if excess <= BAND_CODE_EXCESS:
                continue
        equations[oldest] += 1
        surplus, solved = 0, count
        for index in range(count - 1, -1, -1):
            if index < oldest and missing[index] < ends[packet] - 2048:
                break
            surplus += equations[index] - 1
            if surplus >= 0:
                solved = index
        for index in range(solved, count):
            known[missing[index]] = times[packet]
        count = solved
    return known
