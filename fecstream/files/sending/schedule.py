"""The order of a broadcast's packets, and the least time between them. No I/O and no clock."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from fecstream.files.layout import Layout, ceil_div
from fecstream.files.manifest import CLOSING, OPENING, Manifest
from fecstream.files.sending.coding import Fountain, Item, PassBegins, Symbols, encode_manifest
from fecstream.packets import Packets
from fecstream.wire import protection
from fecstream.wire.header import CUT_SHORT, Header, Kind
from fecstream.wire.packer import Packer, rows

MANIFEST_SHARE = 1 / 256
"""At least this share of all packets is manifest, so that whoever joins soon has it."""
TINY = 1000
"""A first pass of fewer data packets is spread over `SPREAD` seconds, to outlast an outage."""
SPREAD = 0.5
_LATER_SPREAD = 0.02  # only so that a tiny carousel does not spin
_ENDING_SPREAD = 0.2
_STEPS = 32


class Batch(NamedTuple):
    packets: Packets
    pause: float = 0.0
    """The next batch leaves no sooner than this after this one began to."""


class Schedule:
    """Weaves the manifest into the data: one copy opens each pass, and another runs through it."""

    def __init__(self, packer: Packer, manifest: Manifest, layout: Layout, batch_size: int) -> None:
        self.manifest = manifest
        self.passes = 0
        self.data_bytes = 0.0
        """The share of the files that the packets so far stand for."""
        self._packer, self._layout, self._largest_batch = packer, layout, batch_size
        self._fountain = encode_manifest(manifest, OPENING, packer.session, layout)
        self._batch_size, self._pause_per_packet = batch_size, 0.0
        self._manifest_share = self._manifest_owed = 0.0
        self._manifest_group = 1

    def batches(self, items: Iterable[Item | None]) -> Iterator[Batch]:
        """`None` among the items means that there is no data yet, as from a slow pipe."""
        for item in items:
            match item:
                case None:
                    yield from self._manifest(1)  # or receivers would take us for gone
                case PassBegins():
                    yield from self._begin_pass(item.packets)
                case Symbols():
                    yield from self._data(item)
                case Manifest():
                    self.manifest = item
                    closing = encode_manifest(item, CLOSING, self._packer.session, self._layout)
                    yield from self._spread(closing, 2 * closing.copy_size, SPREAD)

    def ending(self, is_cut_short: bool = False) -> Iterator[Batch]:
        """Lets a receiver that still lacks something fail now, not at its timeout."""
        copies = protection.copies(self._layout.config, protection.FILE_FAILURE)
        header = Header(Kind.BROADCAST_END, self._packer.session, 0)
        body = Packets.of([CUT_SHORT * is_cut_short])
        for copy in range(copies):
            yield Batch(self._packer.pack(header, copy, body), _ENDING_SPREAD / copies)

    def _begin_pass(self, packets: int | None) -> Iterator[Batch]:
        spread = _LATER_SPREAD if self.passes else SPREAD
        self.passes += 1
        copy_size = self._fountain.copy_size
        yield from self._manifest(copy_size)
        if packets == 0:
            yield from self._spread(self._fountain, copy_size, spread)
        self._manifest_share = max(MANIFEST_SHARE, copy_size / packets if packets else 0)
        # In groups where there are plenty: each interruption costs a batch at both ends.
        self._manifest_group = 8 if (packets or 0) * self._manifest_share > 64 else 1
        if packets:
            self._batch_size = min(self._largest_batch, ceil_div(packets, _STEPS))
            self._pause_per_packet = spread / packets if packets < TINY else 0.0

    def _data(self, symbols: Symbols) -> Iterator[Batch]:
        header, first_id, all_rows = symbols
        for start in range(0, len(all_rows), self._batch_size):
            some = all_rows[start : start + self._batch_size]
            packets = self._packer.pack(header, first_id + start, rows(some))
            yield Batch(packets, self._pause_per_packet * len(some))
            self.data_bytes += some.size * header.k / (header.k + header.repair)
            self._manifest_owed += self._manifest_share * len(some)
            if self._manifest_owed >= self._manifest_group:
                whole, self._manifest_owed = divmod(self._manifest_owed, 1)
                yield from self._manifest(int(whole))

    def _manifest(self, count: int) -> Iterator[Batch]:
        return map(self._batch, self._fountain.take(count))

    def _spread(self, fountain: Fountain, count: int, seconds: float) -> Iterator[Batch]:
        step = ceil_div(count, _STEPS)
        for _ in range(0, count, step):
            for symbols in fountain.take(step):
                yield self._batch(symbols, seconds * len(symbols.rows) / count)

    def _batch(self, symbols: Symbols, pause: float = 0.0) -> Batch:
        return Batch(self._packer.pack(symbols.header, symbols.first_id, rows(symbols.rows)), pause)
