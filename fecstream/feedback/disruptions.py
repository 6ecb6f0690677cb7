"""What looks like congestion between two probes, but is not: outages and reordering."""

import math

from fecstream.feedback.loss import Loss
from fecstream.feedback.steps import Sample

_FEWEST_LOST, _REMEMBERED_PACKETS = 8, 500
_PERSISTENT = 3  # intervals in a row
_OUTAGE_SHARE, _MOST_SAVED = 0.3, 1.0  # of the time, and in seconds
_MOST_REORDERING, _REORDERING_HALF_LIFE = 0.1, 5.0


class Disruptions:
    """Takes outages out of the counts of a path, and measures how far it reorders.

    Congestion drops packets for as long as the rate lasts. An outage takes the probes with it, so
    it falls between two samples however long it is, and the next interval is as usual.
    """

    def __init__(self) -> None:
        self.reordering = 0.0
        """By how many seconds packets have lately overtaken a probe. A queue never does that."""
        self.outage_at = -math.inf
        self._last: Sample | None = None
        self._usual = Loss()  # outside outages
        self._heavy_intervals = self._in_doubt = self._excused = 0
        self._allowance = _MOST_SAVED  # bounded, since some policers drop in runs too

    def restart(self) -> None:
        self._last, self._heavy_intervals, self._in_doubt = None, 0, 0

    def without_outages(self, sample: Sample) -> Sample | None:
        """None while it is too early to tell whether a heavy loss persists."""
        last, self._last = self._last or sample, sample
        seconds, sent = sample.sent_at - last.sent_at, sample.packets_sent - last.packets_sent
        lost = sent - (sample.packets_received - last.packets_received)
        if sent > 0:
            self._note_reordering(-lost / sent * seconds, seconds)
            self._note_loss(min(lost, sent), sent, seconds)
        if sample.has_overflowed:
            self._in_doubt = 0
        if self._in_doubt and not self._heavy_intervals:
            self._excused, self._in_doubt = self._excused + self._in_doubt, 0
            self.outage_at = sample.sent_at
        if self._in_doubt:
            return None
        return sample._replace(packets_received=sample.packets_received + self._excused)

    def _note_reordering(self, overtaken: float, seconds: float) -> None:
        remembered = self.reordering * 0.5 ** (seconds / _REORDERING_HALF_LIFE)
        self.reordering = min(max(remembered, overtaken), _MOST_REORDERING)

    def _note_loss(self, lost: int, sent: int, seconds: float) -> None:
        self._allowance = min(self._allowance + _OUTAGE_SHARE * seconds, _MOST_SAVED)
        usual = max(self._usual.share, 0) if self._usual.packets else 1.0
        is_heavy = lost >= _FEWEST_LOST and lost / sent > (1 + usual) / 2
        self._heavy_intervals = self._heavy_intervals + 1 if is_heavy else 0
        outage = seconds * lost / sent
        if 0 < self._heavy_intervals < _PERSISTENT and outage <= self._allowance:
            self._allowance -= outage
            self._in_doubt += lost - round(usual * sent)
            return
        self._usual = self._usual.merged(Loss(lost / sent, sent), _REMEMBERED_PACKETS)
        if is_heavy:
            self._in_doubt = 0
