"""Which symbols to send next, from what receivers say they need.

A block is sent in *rounds*. A round carries what the neediest receiver asked for, and the repair
that the measured loss predicts. Every symbol is fresh, so one round serves every receiver. A need
counts only if its report has seen the block's last round, which makes lost, late and repeated
reports harmless. Other blocks go out meanwhile, so a round trip stalls only the very end.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from fecstream.feedback.loss import Loss
from fecstream.files.layout import ceil_div
from fecstream.files.status import MANIFEST_BLOCK, Need
from fecstream.wire.header import MAX_SYMBOL_ID
from fecstream.wire.protection import MAX_LOSS

_LOOKAHEAD, _MOST_BLOCKS = 64, 256  # of one need, and of one report
_SPARE_SYMBOLS = 3  # the code needs about 2 beyond k
_FEWEST_ROWS = 16  # a smaller matrix is no use, and the fountain does better alone
_USUAL_MARGIN, _TOP_UP_MARGIN, _WIDE_MARGIN = 1.0, 2.0, 3.5  # standard deviations


class Order(NamedTuple):
    """Symbols to be made."""

    block: int
    k: int
    repair: int
    """The shape of its code, which is chosen when the block is first sent."""
    ids: range
    is_top_up: bool


@dataclass(slots=True)
class _Block:
    k: int
    repair: int = 0
    next_id: int = 0
    asked: int = 0
    """The symbols that the present round must deliver; 0 between rounds."""
    ordered: int = 0
    """In the present round."""
    sent_through: int = 0
    """The session's count of packets when its last round ended."""


class Demand:
    def __init__(self, symbols: int, block_length: int, manifest_symbols: int) -> None:
        self.loss = Loss()
        self.group_size = 1
        self.are_top_ups_costly = False
        """Each takes a pass over its block, which on a fast link costs more than spare symbols."""
        self._symbols, self._block_length = symbols, block_length
        self._last_block = ceil_div(symbols, block_length)
        self._blocks = {MANIFEST_BLOCK: _Block(manifest_symbols, asked=manifest_symbols)}
        self._waiting = {MANIFEST_BLOCK}
        self._in_flight: set[int] = set()
        self._sweep = 0

    @property
    def is_idle(self) -> bool:
        return not (self._waiting or self._in_flight)

    def repair_share(self, loss: float) -> float:
        """What a whole block would get at this loss, before any is asked for."""
        k = max(1, min(self._block_length, self._symbols))
        return self._planned(_Block(k, asked=k), loss) / k - 1

    def ask(self, needs: tuple[Need, ...], packets_seen: int) -> None:
        """Take the needs of a report that reflects the first `packets_seen` packets."""
        left = _MOST_BLOCKS
        for blocks, symbols in needs:
            blocks = range(blocks.start, min(blocks.stop, self._last_block + 1))
            for number in blocks[: min(_LOOKAHEAD, left)] if symbols else ():
                left -= 1
                block = self._blocks.get(number) or self._open(number)
                if not block.ordered and block.sent_through <= packets_seen:
                    block.asked = max(block.asked, min(symbols, block.k))
                    self._waiting.add(number)

    def next_order(self) -> Order | None:
        """Top-ups go first. Whole blocks go in a sweep, so that late joiners delay nobody."""
        if not self._waiting:
            return None
        number = min(self._waiting, key=self._urgency)
        self._waiting.remove(number)
        self._in_flight.add(number)
        block = self._blocks[number]
        if not (is_top_up := self._is_top_up(block)):
            self._sweep = number
        if not block.next_id:
            block.asked = block.k  # whoever asked for less cannot have had any
        planned = self._planned(block, self.loss.share if is_top_up else self._least_share)
        count = min(max(1, planned - block.ordered), 2 * self._block_length)
        if not block.next_id and count - block.k >= _FEWEST_ROWS:
            block.repair = count - block.k
        first = block.next_id if block.next_id + count <= MAX_SYMBOL_ID else 0
        block.next_id, block.ordered = first + count, block.ordered + count
        return Order(number, block.k, block.repair, range(first, first + count), is_top_up)

    def note_sent(self, number: int, packets_sent: int) -> None:
        """The last symbol of an order has left. By now more may be known of the loss."""
        self._in_flight.remove(number)
        block = self._blocks[number]
        shortfall = self._planned(block, self.loss.share) - block.ordered
        if shortfall > (0 if self.is_idle else 2 * self._deviation(block.asked, self.loss.share)):
            self._waiting.add(number)
        else:
            block.asked, block.ordered, block.sent_through = 0, 0, packets_sent

    @property
    def _least_share(self) -> float:
        """A round opens on this, since it can be lengthened later, but not shortened."""
        return max(self.loss.share - self.loss.error, 0.0) if self.loss.packets else 0.0

    def _open(self, number: int) -> _Block:
        k = min(self._block_length, self._symbols - (number - 1) * self._block_length)
        block = self._blocks[number] = _Block(k)
        return block

    def _urgency(self, number: int) -> tuple[int, int]:
        if number == MANIFEST_BLOCK or self._is_top_up(self._blocks[number]):
            return 0, number
        return 1 if number > self._sweep else 2, number

    def _is_top_up(self, block: _Block) -> bool:
        return block.ordered > 0 or block.asked < block.k // 4

    def _planned(self, block: _Block, share: float) -> int:
        """How many symbols the block's round should have."""
        margin = _TOP_UP_MARGIN if block.asked < block.k // 4 else _USUAL_MARGIN
        is_last = not self._waiting  # so the link would idle while a shortfall is reported
        if is_last or self.are_top_ups_costly:
            margin = _WIDE_MARGIN
        margin = max(margin, math.sqrt(2 * math.log(self.group_size)))
        is_all_source = block.next_id == block.ordered and share * block.k < 0.1
        spare = 0 if is_all_source and self._waiting else _SPARE_SYMBOLS
        expected = (block.asked + spare) / (1 - min(share, MAX_LOSS))
        return round(expected + margin * self._deviation(block.asked, share))

    def _deviation(self, symbols: int, share: float) -> float:
        """Of the number of packets that it takes to deliver `symbols`."""
        share = min(share, MAX_LOSS)
        return math.sqrt(symbols * share * self.loss.burstiness) / (1 - share)
