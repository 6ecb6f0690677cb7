"""The core that sends a broadcast. It weaves the manifest into the data, and ends it."""

import functools
import math
from collections import deque
from collections.abc import Iterator

from fecstream.core import Core, Job, Lane, Transmit
from fecstream.files.layout import Layout, ceil_div
from fecstream.files.sending.manifest import ManifestFountain, SymbolRun
from fecstream.files.sending.schedule import Item, Stretch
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
_KEEPALIVE = 0.1  # while there is no data, or receivers would take us for gone
_ITEMS_AHEAD = 3


class BroadcastSender(Core[None]):
    """One copy of the manifest opens each pass, and another runs through it."""

    def __init__(
        self, items: Iterator[Item], manifest: ManifestFountain, packer: Packer, layout: Layout
    ) -> None:
        super().__init__()
        self.manifest = manifest
        self.passes = self.packets = self.wire_bytes = 0
        self.data_bytes = 0.0
        """The share of the files that the packets so far stand for."""
        self.error: Exception | None = None
        """Why the input could not be sent to its end."""
        self.ending_began: float | None = None
        self._items, self._packer, self._layout = items, packer, layout
        self._queue: deque[Item] = deque()
        self._is_fetching = self._is_exhausted = self._is_cut_short = False
        self._stretch_rate = math.inf
        self._opening = self._data_left = self._manifest_left = 0  # packets of this stretch
        self._manifest_share, self._manifest_group = 0.0, 1
        self._ending_copies = protection.copies(layout.config, protection.FILE_FAILURE)
        self._endings_sent = 0
        self._next_idle_packet = math.inf
        self._is_idle_packet_due = False
        self._fetch()

    @property
    def is_done(self) -> bool:
        return self._endings_sent == self._ending_copies

    @property
    def rate(self) -> float:
        return min(self._layout.config.rate, self._stretch_rate)

    @property
    def deadline(self) -> float:
        return math.inf if self._is_idle_packet_due or self.is_done else self._next_idle_packet

    def cut_short(self) -> None:
        """Send no more data, and tell the receivers so."""
        if self.ending_began is None:
            self._is_exhausted = self._is_cut_short = True
            self._opening = self._data_left = self._manifest_left = 0
            self._queue.clear()

    def tick(self, now: float, is_drained: bool) -> None:
        self._is_idle_packet_due = True

    def poll_transmit(self, now: float, budget: int) -> Transmit | None:
        if symbols := self._next_symbols(max(1, budget // self._layout.config.packet_size)):
            packets = self._packer.pack(symbols.header, symbols.first_id, rows(symbols.rows))
            self._next_idle_packet = now + _KEEPALIVE
        elif self._is_exhausted and self._may_send_ending():
            packets = self._next_ending(now)
        else:
            self._next_idle_packet = min(self._next_idle_packet, now + _KEEPALIVE)
            return None
        self._is_idle_packet_due = False
        self.packets += len(packets)
        self.wire_bytes += packets.size
        return Transmit(packets)

    def _next_symbols(self, most: int) -> SymbolRun | None:
        is_between_stretches = not (self._opening or self._data_left or self._manifest_left)
        if is_between_stretches and self._queue and isinstance(stretch := self._queue[0], Stretch):
            self._queue.popleft()
            self._begin(stretch)
            self._fetch()
        if self._opening:
            symbols = self.manifest.take(min(most, self._opening))
            self._opening -= len(symbols.rows)
            return symbols
        owed = self._manifest_left - math.floor(self._data_left * self._manifest_share)
        if owed >= (self._manifest_group if self._data_left else 1):
            symbols = self.manifest.take(min(most, owed))
            self._manifest_left -= len(symbols.rows)
            return symbols
        if self._queue and isinstance(data := self._queue[0], SymbolRun):
            return self._take_data(data, most)
        is_waiting = self._is_idle_packet_due and not self._is_exhausted
        return self.manifest.take(1) if is_waiting else None

    def _take_data(self, data: SymbolRun, most: int) -> SymbolRun:
        symbols, self._queue[0] = data.split(most)
        if len(data.rows) <= most:
            self._queue.popleft()
            self._fetch()
        header = symbols.header
        self._data_left -= len(symbols.rows)
        self.data_bytes += symbols.rows.size * header.k / (header.k + header.repair)
        return symbols

    def _begin(self, stretch: Stretch) -> None:
        self.manifest, self.passes = stretch.closing or self.manifest, stretch.pass_number + 1
        copy = self.manifest.copy_size if stretch.opens_pass or stretch.closing else 0
        self._opening, self._data_left = copy, stretch.packets
        self._manifest_left = max(copy, ceil_div(stretch.packets, round(1 / MANIFEST_SHARE)))
        self._manifest_share = self._manifest_left / max(1, stretch.packets)
        # In groups where there are plenty: each interruption costs a batch at both ends.
        self._manifest_group = 8 if self._manifest_left > 64 else 1
        self._stretch_rate = math.inf
        if copy and stretch.packets < TINY:
            overhead = self._packer.overhead
            size = stretch.packets * (self._layout.symbol_size + overhead)
            size += 2 * copy * (self.manifest.symbol_size + overhead)
            self._stretch_rate = 8 * size / (_LATER_SPREAD if stretch.pass_number else SPREAD)

    def _may_send_ending(self) -> bool:
        return not self.is_done and (self.ending_began is None or self._is_idle_packet_due)

    def _next_ending(self, now: float) -> Packets:
        """Lets a receiver that still lacks something fail now, not at its timeout."""
        if self.ending_began is None:
            self.ending_began, self._stretch_rate = now, math.inf
        self._next_idle_packet = now + _ENDING_SPREAD / self._ending_copies
        self._endings_sent += 1
        header = Header(Kind.BROADCAST_END, self._packer.session, 0)
        body = Packets.of([CUT_SHORT * self._is_cut_short])
        return self._packer.pack(header, self._endings_sent - 1, body)

    def _fetch(self) -> None:
        if len(self._queue) < _ITEMS_AHEAD and not (self._is_fetching or self._is_exhausted):
            self._is_fetching = True
            take = functools.partial(_next_or_error, self._items)
            self.jobs.append(Job(Lane.CODING, take, self._fetched))

    def _fetched(self, item: Item | Exception | None, now: float) -> None:
        self._is_fetching = False
        if isinstance(item, Exception):
            self.error = None if self._is_cut_short else item
            self.cut_short()
        elif item is None:
            self._is_exhausted = True
        elif not self._is_cut_short:
            self._queue.append(item)
            self._fetch()


def _next_or_error(items: Iterator[Item]) -> Item | Exception | None:
    """A failure must not stop the driver, which still has the ending to send."""
    try:
        return next(items, None)
    except Exception as error:
        return error
