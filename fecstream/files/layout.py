"""How a broadcast's bytes are cut into symbols and blocks."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

from fecstream.files.config import SendFilesConfig
from fecstream.wire import protection
from fecstream.wire.header import MAX_REPAIR
from fecstream.wire.packer import overhead
from fecstream.wire.protection import FILE_FAILURE

# Long enough to waste little on the binomial tail, short enough to stay near the processor's cache.
_LONGEST_BLOCK = 8192
_LARGEST_BLOCK_BYTES = 16 * 2**20


@dataclass(frozen=True, slots=True)
class Layout:
    symbol_size: int
    longest_block: int
    config: SendFilesConfig

    @classmethod
    def of(cls, size: int | None, config: SendFilesConfig) -> Self:
        """For `size` bytes, or for a pipe."""
        symbol_size = config.packet_size - overhead(config.key)
        if size:  # spread evenly, so that a small file is not mostly padding
            symbol_size = ceil_div(size, ceil_div(size, symbol_size))
        wanted = min(_LONGEST_BLOCK, _LARGEST_BLOCK_BYTES // symbol_size)
        longest = protection.largest_k(config, wanted, MAX_REPAIR, FILE_FAILURE)
        return cls(symbol_size, longest, config)

    def block_counts(self, size: int) -> dict[int, int]:
        """How many blocks of each k hold `size` bytes: as few as can be, and even."""
        symbols = ceil_div(size, self.symbol_size)
        blocks = ceil_div(symbols, self.longest_block)
        k, longer = divmod(symbols, blocks or 1)
        return {k: count for k, count in ((k + 1, longer), (k, blocks - longer)) if count}

    def blocks(self, size: int) -> Iterator[int]:
        """The k of each block in turn."""
        return (k for k, count in self.block_counts(size).items() for _ in range(count))

    def repair(self, k: int) -> int:
        return protection.repair_count(self.config, k, FILE_FAILURE)

    def packets(self, size: int) -> int:
        """The data packets of one pass."""
        return sum(count * (k + self.repair(k)) for k, count in self.block_counts(size).items())


def ceil_div(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)
