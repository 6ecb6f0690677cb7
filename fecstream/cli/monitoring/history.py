"""The figures that come from watching totals change: rates, shares, and the last success."""

from collections import deque

from fecstream.cli.monitoring.figures import Figures, samples

STEP_SECONDS = 1.0
_RECENT_STEPS = 5

_RATIOS = {
    "send_rate": ("bytes_sent", "seconds"),
    "receive_rate": ("bytes_received", "seconds"),
    "link_loss": ("source_packets_lost", "source_packets_due"),
    "repair_share": ("repair_packets", "source_packets"),
}


class History:
    """After months, a share of the totals would hide what the link does today."""

    def __init__(self) -> None:
        self._ratios = {name: _RecentRatio() for name in _RATIOS}
        self._successes = self._last_success = 0.0

    def extend(self, figures: Figures, seconds: float, time_of_day: float) -> Figures:
        """`figures`, taken `seconds` after the start, and what follows from the earlier ones."""
        totals, derived = figures | {"seconds": seconds}, {}
        for name, (part, whole) in _RATIOS.items():
            if part in totals and whole in totals:
                derived[name] = self._ratios[name].update(totals[part], totals[whole], seconds)
        successes = sum(each.value for each in samples(figures) if each.metric.is_success)
        if successes > self._successes:
            self._successes, self._last_success = successes, time_of_day
        return figures | derived | {"last_success": self._last_success}


class _RecentRatio:
    """How much one total has grown for each unit of another, over the last steps with any."""

    def __init__(self) -> None:
        self._marks = deque([(0.0, 0.0)], maxlen=_RECENT_STEPS + 1)
        self._marked_at = 0.0

    def update(self, part: float, whole: float, now: float) -> float | None:
        if whole > self._marks[-1][1] and now - self._marked_at >= STEP_SECONDS:
            self._marks.append((part, whole))
            self._marked_at = now
        first_part, first_whole = self._marks[0]
        return max(0.0, part - first_part) / (whole - first_whole) if whole > first_whole else None
