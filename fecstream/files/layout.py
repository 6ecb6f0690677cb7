"""How a broadcast's bytes are cut into symbols, blocks and spans.

The blocks of a span are interleaved: they take turns to send a run of symbols, and all finish
together. So a blackout takes the same share of each, and draws on the repair of them all. A span
is as long as that needs and no longer, since its files get their names only when it ends.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple, Self

from fecstream.files.config import SendFilesConfig
from fecstream.wire import protection
from fecstream.wire.header import MAX_REPAIR
from fecstream.wire.packer import overhead
from fecstream.wire.protection import FILE_FAILURE

# Long enough to waste little on the binomial tail, short enough to stay near the processor's cache.
_LONGEST_BLOCK = 8192
_LARGEST_BLOCK_BYTES = 16 * 2**20

# The default repair bears a loss of 11%, so such a span outlasts 2 s at 100M, and 250 ms at 1G.
_SPAN_SECONDS, _SPAN_BLOCKS = 26, 26
_OUTAGES_IN_A_SPAN = 10
_MOST_SPAN_BLOCKS = 8192
_OUTAGE_MARGIN = 1.08  # a burst leaves the code a little weaker than scattered loss does
_SHORTEST_RUN, _USUAL_RUN, _LONGEST_RUN = 16, 45, 360  # packets; short runs share out bursts best
_RUN_SECONDS = 0.002  # a run costs each end some 60 microseconds, so fast links need long ones
_FEWEST_TURNS = 128
_LONGEST_EXACT_BLOCK = 64  # longer ones may need some symbols beyond k


class Block(NamedTuple):
    position: int
    k: int
    repair: int


class Span(NamedTuple):
    blocks: list[Block]
    turns: int
    """How many runs each block is sent in."""
    outage_share: float
    """What `outage` adds to every block, and to the manifest."""
    least_seconds: float
    """A span that an outage could swallow is sent twice over, and slowly."""

    @property
    def packets(self) -> int:
        return sum(block.k + block.repair for block in self.blocks)


@dataclasses.dataclass(frozen=True, slots=True)
class Layout:
    symbol_size: int
    longest_block: int
    span_blocks: int
    """A span has from this many blocks to twice as many, unless the broadcast has fewer."""
    config: SendFilesConfig

    @classmethod
    def of(cls, size: int | None, config: SendFilesConfig) -> Self:
        """For `size` bytes, or for a pipe."""
        symbol_size = config.packet_size - overhead(config.key)
        if size:  # spread evenly, so that a small file is not mostly padding
            symbol_size = ceil_div(size, ceil_div(size, symbol_size))
        wanted = min(_LONGEST_BLOCK, _LARGEST_BLOCK_BYTES // symbol_size)
        most_repair = MAX_REPAIR // 3 if config.outage else MAX_REPAIR  # room for what it adds
        k = protection.largest_k(config, wanted, most_repair, FILE_FAILURE)
        packets = k + protection.repair_count(config, k, FILE_FAILURE)
        block_bits = 8 * packets * (symbol_size + overhead(config.key))
        blocks = min(_SPAN_SECONDS * config.rate / block_bits, _SPAN_BLOCKS)
        if config.outage:
            blocks = max(blocks, _OUTAGES_IN_A_SPAN * config.outage * config.rate / block_bits)
        return cls(symbol_size, k, math.ceil(min(blocks, _MOST_SPAN_BLOCKS)), config)

    @property
    def packet_seconds(self) -> float:
        return 8 * (self.symbol_size + overhead(self.config.key)) / self.config.rate

    def with_shorter_spans(self) -> Self:
        return dataclasses.replace(self, span_blocks=max(1, self.span_blocks * 3 // 4))

    def block_counts(self, size: int) -> dict[int, int]:
        """How many blocks of each k hold `size` bytes: as few as can be, and even."""
        symbols = ceil_div(size, self.symbol_size)
        return _even_parts(symbols, ceil_div(symbols, self.longest_block))

    def span_counts(self, size: int) -> dict[int, int]:
        """How many spans there are of each number of blocks. With no bytes, there is one."""
        blocks = sum(self.block_counts(size).values())
        return _even_parts(blocks, max(1, blocks // self.span_blocks))

    def blocks(self, size: int) -> Iterator[int]:
        """The k of each block in turn."""
        return _each(self.block_counts(size))

    def spans(self, size: int) -> Iterator[list[int]]:
        """The k of each block, span by span."""
        blocks = self.blocks(size)
        return (list(itertools.islice(blocks, count)) for count in _each(self.span_counts(size)))

    def repair(self, k: int) -> int:
        """Before what `outage` adds."""
        return protection.repair_count(self.config, k, FILE_FAILURE)

    def span(self, position: int, sizes: list[int], manifest_packets: int = 0) -> Span:
        """The span whose blocks have `sizes` source symbols, from symbol `position` on."""
        lengths = [k + self.repair(k) for k in sizes]
        packets, outage = max(1, sum(lengths) + manifest_packets), self.config.outage
        lost_share = outage / self.packet_seconds / packets if outage else 0.0
        added_share = _OUTAGE_MARGIN * min(lost_share, 1.0)
        blocks = []
        for k, length in zip(sizes, lengths, strict=True):
            repair = length - k + math.ceil(added_share * length)
            if outage and k > _LONGEST_EXACT_BLOCK:  # even if `loss` is 0
                repair = max(repair, math.ceil(min(lost_share, 1.0) * length) + 24 + k // 256)
            blocks.append(Block(position, k, repair))
            position += k
        longest = max(lengths, default=1)
        run = self._run_length(longest, longest - max(sizes)) if sizes[1:] else _LONGEST_RUN
        if lost := min(lost_share, 1.0) * longest:
            # An outage of whole turns takes no more from one block than from another.
            run = max(min(run, _SHORTEST_RUN), math.ceil(lost / math.ceil(lost / run)))
        turns = max(1, int(longest * (1 + added_share)) // run)
        least_seconds = outage * (1 + added_share) if lost_share > 1 else 0.0
        return Span(blocks, turns, added_share, least_seconds)

    def _run_length(self, packets: int, repair: int) -> int:
        usual = min(_USUAL_RUN, max(1, packets // _FEWEST_TURNS))
        if self.packet_seconds * usual >= _RUN_SECONDS:
            return usual
        wanted = min(
            _RUN_SECONDS / (self.packet_seconds or math.ulp(1)), usual * _LONGEST_RUN / _USUAL_RUN
        )
        spare = max(repair * 15 // 16, usual)  # a blackout takes whole runs, so none is left over
        return spare // math.ceil(spare / wanted)


def ceil_div(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)


def _even_parts(total: int, parts: int) -> dict[int, int]:
    size, longer = divmod(total, parts or 1)
    return {size: count for size, count in ((size + 1, longer), (size, parts - longer)) if count}


def _each(counts: dict[int, int]) -> Iterator[int]:
    return (value for value, count in counts.items() for _ in range(count))
