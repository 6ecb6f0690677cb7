"""Tells an operator, once, when short blocks are wasting the link."""

import logging
import math

from fecstream.streams.config import SenderConfig
from fecstream.streams.events import SenderStats
from fecstream.streams.sending.redundancy import LossModel
from fecstream.wire.protection import design_loss
from fecstream.wording import name_options

log = logging.getLogger(__name__)

_PERIOD, _COSTLY, _LATENCY = 3.0, 0.7, 0.2
_FEWEST_FRAMES = 10


class RepairWatch:
    def __init__(self, now: float) -> None:
        self.due = now + _PERIOD
        self._since, self._source, self._repair = now, 0, 0

    def check(self, config: SenderConfig, stats: SenderStats, now: float) -> None:
        source, repair = stats.source_packets - self._source, stats.repair_packets - self._repair
        per_latency = max(1, int(source / (now - self._since) * 0.9 * _LATENCY))
        self._since, self._source, self._repair = now, stats.source_packets, stats.repair_packets
        self.due = now + _PERIOD
        has_chosen = config.latency or config.feedback or config.repair is not None
        if has_chosen or source < _FEWEST_FRAMES or repair <= _COSTLY * source:
            return
        share = LossModel(design_loss(config)).repair_after(per_latency) / per_latency
        if share < 0.9 * repair / source:
            self.due = math.inf
            log.warning(
                name_options(
                    "repair packets add %.0f%% to this stream; with `latency` set to %gms they "
                    "would add about %.0f%%, if the receivers are new enough to know that option"
                ),
                *(100 * repair / source, 1000 * _LATENCY, 100 * share),
            )
