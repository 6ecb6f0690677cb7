"""Measuring what a link does to a broadcast, from the symbol ids that arrive.

Each block sends its ids in order, however the blocks are interleaved. So a jump in a block's ids
counts the packets that were lost. A short jump is scattered loss, and a long one a blackout.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from fecstream.wire.decoding import BlockShape
from fecstream.wire.header import Run
from fecstream.wire.ids import IdOrder

LONG_GAP = 40
_MOST_BLOCKS = 2**15
_PAUSE = 20  # times the usual wait for a run: the sender had nothing to send


@dataclass(slots=True)
class _Track:
    next_id: int
    gap_start: int = 0
    gap_end: int = 0
    """Of the latest long gap, which reordered packets may yet fill."""
    longest_gap: int = 0


class LossMeter:
    def __init__(self) -> None:
        self.sent = 0
        """The packets that it knows were sent since it began to listen."""
        self.lost_in_gaps = 0
        self.final_silence: float | None = None
        """The seconds between the last data and the ending."""
        self._lost_in_lesser_gaps = 0  # those beside the longest of their block
        self.first_pass, self.last_pass = 2**32, -1
        self.shape: BlockShape | None = None
        """Of the latest new block."""
        self._received = 0
        self._tracks: dict[int, _Track] = {}
        self._latest: _Track | None = None
        self._has_joined = False  # is a block's missing start a loss, and not a late join?
        self._heard = self._timed_seconds = 0.0
        self._timed_packets = self._timed_runs = 0

    @property
    def loss(self) -> float:
        return max(0.0, 1 - self._received / self.sent) if self.sent else 0.0

    @property
    def scattered_loss(self) -> float:
        sent = self.sent - self.lost_in_gaps
        return max(0.0, 1 - self._received / sent) if sent > 0 else 0.0

    @property
    def packet_rate(self) -> float | None:
        """The sender's packets a second, if that could be timed."""
        return self._timed_packets / self._timed_seconds if self._timed_seconds else None

    @property
    def is_bursty(self) -> bool:
        """Are long gaps this link's way of losing, rather than one blackout?"""
        return self._lost_in_lesser_gaps > self.lost_in_gaps / 4

    def note_ending(self, now: float) -> None:
        if self.final_silence is None:
            self.final_silence = now - self._heard

    def add(self, run: Run, now: float) -> None:
        ids, is_first = run.ids, not self._received
        lowest, highest, repeats, falls, longest_step = IdOrder.of(ids)
        track = self._track_for(run, lowest)
        self._received += len(ids) - repeats - (lowest == track.next_id - 1)
        if lowest < track.gap_end:
            filled = int(np.count_nonzero((ids >= track.gap_start) & (ids < track.gap_end)))
            self.lost_in_gaps = max(0, self.lost_in_gaps - filled)
        sent = max(0, highest + 1 - track.next_id)
        is_even = not falls and max(lowest - track.next_id, longest_step - 1) < LONG_GAP
        has_gaps = not is_even and sent - len(ids) >= LONG_GAP and self._note_gaps(track, run)
        self.sent, track.next_id = self.sent + sent, track.next_id + sent
        waited, self._heard = now - self._heard, now
        usual_wait = self._timed_seconds / self._timed_runs if self._timed_runs > 8 else waited
        if not (is_first or has_gaps or waited > max(0.1, _PAUSE * usual_wait)):
            self._timed_seconds += waited
            self._timed_packets += sent
            self._timed_runs += 1

    def _track_for(self, run: Run, lowest: int) -> _Track:
        per_pass = run.header.k + run.header.repair
        number, place = divmod(lowest, per_pass)
        self.first_pass, self.last_pass = min(self.first_pass, number), max(self.last_pass, number)
        track = self._tracks.get(run.header.block)
        self._has_joined |= place < LONG_GAP or (track is not None and track is not self._latest)
        if track is None or lowest < track.next_id - 2 * per_pass:  # ids begin again at 2^32
            if len(self._tracks) >= _MOST_BLOCKS:
                newer = itertools.islice(self._tracks.items(), _MOST_BLOCKS // 2, None)
                self._tracks = dict(newer)
            self.shape = BlockShape.of(run)
            track = self._tracks[run.header.block] = _Track(lowest - place * self._has_joined)
        self._latest = track
        return track

    def _note_gaps(self, track: _Track, run: Run) -> bool:
        edges = np.concatenate(([track.next_id - 1], np.sort(run.ids[run.ids >= track.next_id])))
        gaps = np.diff(edges) - 1
        for index in (long_ones := np.flatnonzero(gaps >= LONG_GAP).tolist()):
            track.gap_start, track.gap_end = int(edges[index]) + 1, int(edges[index + 1])
            gap = track.gap_end - track.gap_start
            self.lost_in_gaps += gap
            self._lost_in_lesser_gaps += min(gap, track.longest_gap)
            track.longest_gap = max(gap, track.longest_gap)
        return bool(long_ones)
