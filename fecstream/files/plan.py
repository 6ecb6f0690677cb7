"""What a broadcast will cost and survive, worked out before it is sent."""

import math
from dataclasses import dataclass

from fecstream.codec import sizing
from fecstream.files.config import SendFilesConfig
from fecstream.files.layout import Layout, Span, ceil_div
from fecstream.wire.packer import overhead
from fecstream.wire.protection import FILE_FAILURE

_ALMOST_CLEAN = 1e-9  # with no loss at all, sizing would leave out the code's own overhead


@dataclass(frozen=True, slots=True)
class Plan:
    blocks: int
    k: int
    repair: int
    spans: int
    span_seconds: float
    """Of the longest span."""
    wire_bytes: int
    """UDP payload, without the manifest."""
    seconds: float
    failure_chance: float
    outage_when_clean: float
    """The longest blackout in any one span, in seconds, on an otherwise clean link."""
    outage_when_lossy: float
    """The longest that is survived 99 times in 100, on top of the link's loss."""
    sender_disk: int
    """For one pass over one file."""
    receiver_disk: int
    """Beside the file itself."""


def plan(size: int, loss: float, config: SendFilesConfig) -> Plan:
    """For `size` bytes, 1 or more, over a link that loses `loss` of its packets at random."""
    layout = Layout.of(size, config)
    blocks, k = sum(layout.block_counts(size).values()), max(layout.block_counts(size))
    spans = [(layout.span(0, [k] * each), n) for each, n in layout.span_counts(size).items()]
    longest = spans[0][0]
    filled = ceil_div(size, layout.symbol_size) / (blocks * k)  # some blocks are a symbol shorter
    packets = round(filled * sum(count * span.packets for span, count in spans))

    def seconds(span: Span) -> float:
        return max(span.least_seconds, span.packets * layout.packet_seconds)

    def log_success(span: Span) -> float:
        failure = sizing.failure_chance(k, span.blocks[0].repair, loss)
        return len(span.blocks) * math.log1p(-min(failure, 1 - 1e-15))

    def outage(span: Span, loss: float, failure: float) -> float:
        # A burst on the repair's end leaves a code that is about 1% weaker against other losses.
        repair = span.blocks[0].repair
        spare = max(0, repair - repair // 100 - sizing.repair_for(k, loss, failure))
        turns = spare / (k + repair) * span.turns
        return (math.floor(turns) if span.blocks[1:] else turns) / span.turns * seconds(span)

    return Plan(
        blocks=blocks,
        k=k,
        repair=spans[-1][0].blocks[0].repair,
        spans=sum(count for _, count in spans),
        span_seconds=seconds(longest),
        wire_bytes=packets * (layout.symbol_size + overhead(config.key)),
        seconds=sum(count * seconds(span) for span, count in spans),
        failure_chance=-math.expm1(sum(count * log_success(span) for span, count in spans)),
        outage_when_clean=min(outage(span, _ALMOST_CLEAN, FILE_FAILURE) for span, _ in spans),
        outage_when_lossy=min(outage(span, max(loss, _ALMOST_CLEAN), 0.01) for span, _ in spans),
        sender_disk=sender_disk(layout, size, copies_source=False),
        receiver_disk=longest.packets * layout.symbol_size,
    )


def sender_disk(layout: Layout, size: int | None, copies_source: bool) -> int:
    """The bytes of the spans that a sender keeps at once. A `size` of None is a pipe's."""
    if size is None:
        sizes, alive = [layout.longest_block] * layout.span_blocks, 3
    else:
        goes_round = layout.config.loop or layout.config.passes > 1
        sizes = next(layout.spans(size))
        alive = min(2, sum(layout.span_counts(size).values()) + goes_round)
        copies_source |= goes_round  # later passes are all repair
    symbols = layout.span(0, sizes).packets - (0 if copies_source else sum(sizes))
    return alive * symbols * layout.symbol_size
