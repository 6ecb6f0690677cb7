"""What a broadcast will cost and survive, worked out before it is sent."""

import math
from dataclasses import dataclass

from fecstream.codec import sizing
from fecstream.files.config import SendFilesConfig
from fecstream.files.layout import Layout
from fecstream.wire.packer import overhead
from fecstream.wire.protection import FILE_FAILURE

_ALMOST_CLEAN = 1e-9  # with no loss at all, sizing would leave out the code's own overhead


@dataclass(frozen=True, slots=True)
class Plan:
    blocks: int
    k: int
    repair: int
    wire_bytes: int
    """UDP payload, without the manifest."""
    seconds: float
    failure_chance: float
    outage_when_clean: float
    """The longest outage in any one block, in seconds, on an otherwise clean link."""
    outage_when_lossy: float
    """The longest that is survived 99 times in 100, on top of the link's loss."""


def plan(size: int, loss: float, config: SendFilesConfig) -> Plan:
    """For `size` bytes, 1 or more, over a link that loses `loss` of its packets at random."""
    layout = Layout.of(size, config)
    block_counts = layout.block_counts(size)
    k = max(block_counts)
    repair = layout.repair(k)
    packet_size = layout.symbol_size + overhead(config.key)
    packet_time = 8 * packet_size / config.rate
    log_success = sum(
        count * math.log1p(-min(sizing.failure_chance(each, layout.repair(each), loss), 1 - 1e-15))
        for each, count in block_counts.items()
    )

    def outage(loss: float, failure: float) -> float:
        # A burst on the repair's end leaves a code that is about 1% weaker against other losses.
        return max(0, repair - repair // 100 - sizing.repair_for(k, loss, failure)) * packet_time

    return Plan(
        blocks=sum(block_counts.values()),
        k=k,
        repair=repair,
        wire_bytes=layout.packets(size) * packet_size,
        seconds=layout.packets(size) * packet_time,
        failure_chance=-math.expm1(log_success),
        outage_when_clean=outage(_ALMOST_CLEAN, FILE_FAILURE),
        outage_when_lossy=outage(max(loss, _ALMOST_CLEAN), 0.01),
    )
