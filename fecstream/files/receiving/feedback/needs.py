"""What a broadcast with feedback still needs, block by block."""

import bisect
from collections.abc import Iterator

from fecstream.files.layout import ceil_div
from fecstream.files.manifest import Manifest
from fecstream.files.ranges import Ranges
from fecstream.files.receiving.block import PendingBlock
from fecstream.files.status import WHOLE, Need

_MOST_STEPS = 256


def list_needs(
    manifest: Manifest, held: Ranges, pending: dict[int, PendingBlock], block_length: int
) -> Iterator[Need]:
    """The earliest blocks that have bytes outside `held`, but for those that may have enough."""
    block_bytes, positions = block_length * manifest.symbol_size, sorted(pending)
    index = 0
    for _ in range(_MOST_STEPS):
        start, end = held.first_gap(index * block_bytes, manifest.size)
        if start >= end:
            return
        index, stop = start // block_bytes, ceil_div(end, block_bytes)
        if block := pending.get(index * block_length):
            stop = index + 1
        elif (later := bisect.bisect(positions, index * block_length)) < len(positions):
            stop = min(stop, ceil_div(positions[later], block_length))
        if symbols := block.symbols_needed if block else WHOLE:
            yield Need(range(index + 1, stop + 1), symbols)
        index = stop
