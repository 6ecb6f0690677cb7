"""Where the manifest's symbols go among the data of a span, and how slowly a span must go."""

import math

from fecstream.files.sending.schedule import SpanBegins

MANIFEST_SHARE = 1 / 256
"""At least this share of all packets is manifest, so that whoever joins soon has it."""
TINY = 1000
"""A first pass of fewer data packets is spread over `SPREAD` seconds, to outlast a blackout."""
SPREAD = 0.5
_LATER_SPREAD = 0.02  # only so that a tiny carousel does not spin
_GROUP = 8  # where there are plenty: each interruption costs a batch at both ends


class Weave:
    """One copy of the manifest opens each pass, and another runs through its first span."""

    def __init__(self) -> None:
        self.began = 0.0
        """When the span's opening copy had left."""
        self._opening = self._data_left = self._manifest_left = self._packets = 0
        self._share = self._seconds = 0.0
        self._group = 1
        self._manifest_owed = 0.0  # to `MANIFEST_SHARE`, over the pass so far

    @property
    def is_over(self) -> bool:
        return not (self._opening or self._data_left or self._manifest_left)

    @property
    def manifest_due(self) -> int:
        """How many of the manifest's symbols must leave before more data does."""
        due = self._manifest_left - math.floor(self._data_left * self._share)
        return self._opening or (due if due >= self._group or not self._data_left else 0)

    @property
    def next_departure(self) -> float:
        """The earliest time for the next packet."""
        if self._opening or self.is_over or not self._seconds:
            return -math.inf
        return self.began + self._seconds * self._sent / self._packets

    def allowance(self, now: float) -> float:
        """How many packets may leave now."""
        if self.next_departure == -math.inf:
            return math.inf
        due = (now - self.began) / self._seconds * self._packets
        return max(math.floor(due) + 1 - self._sent, now >= self.next_departure)

    def begin(self, begins: SpanBegins, now: float) -> None:
        span, pass_number, manifest = begins
        self._opening = manifest.copy_size if manifest else 0
        self._data_left = span.packets
        self._manifest_owed = self._manifest_owed * (not manifest) + span.packets * MANIFEST_SHARE
        woven_copy = math.ceil(self._opening * (1 + span.outage_share))
        self._manifest_left = max(woven_copy, int(self._manifest_owed) // _GROUP * _GROUP)
        self._share = self._manifest_left / max(1, span.packets)
        self._group = _GROUP if self._manifest_left > _GROUP**2 else 1
        self._packets = self._data_left + self._manifest_left
        spread = (_LATER_SPREAD if pass_number else SPREAD) * (span.packets < TINY)
        self._seconds, self.began = max(span.least_seconds, spread), now

    def count_data(self, packets: int) -> None:
        self._data_left -= packets

    def count_manifest(self, packets: int, now: float) -> None:
        if self._opening:
            self._opening, self.began = self._opening - packets, now
        else:
            self._manifest_owed -= packets
            self._manifest_left = max(0, self._manifest_left - packets)

    @property
    def _sent(self) -> int:
        return self._packets - self._data_left - self._manifest_left
