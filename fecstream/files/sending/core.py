"""The core that sends a broadcast one way. It weaves the manifest into the data, and ends it."""

import functools
import math
from collections import deque
from collections.abc import Iterator

from fecstream.core import Core, Job, Lane, Transmit
from fecstream.files.config import SendFilesConfig
from fecstream.files.sending.ending import SHORTEST_ENDING, Ending
from fecstream.files.sending.manifest import ManifestFountain, SymbolRun
from fecstream.files.sending.schedule import Item, SpanBegins
from fecstream.files.sending.weave import Weave
from fecstream.packets import Packets
from fecstream.wire import protection
from fecstream.wire.packer import Packer, rows

_SURVIVED_SHARE, _SURVIVED_SECONDS = 0.08, 2.0  # of a span, by default
_KEEPALIVE = 0.1  # while there is no data, or receivers would take us for gone
_BYTES_AHEAD = 12 * 2**20


class BroadcastSender(Core[None]):
    def __init__(
        self,
        items: Iterator[Item],
        manifest: ManifestFountain,
        packer: Packer,
        config: SendFilesConfig,
    ) -> None:
        super().__init__()
        self.manifest = manifest
        self.passes = self.packets = self.wire_bytes = 0
        self.data_bytes = 0.0
        """The share of the files that the packets so far stand for."""
        self.repair_share: float | None = None
        self.error: Exception | None = None
        """Why the input could not be sent to its end."""
        self.ending: Ending | None = None
        self._items, self._packer, self._config = items, packer, config
        self._queue: deque[SpanBegins | SymbolRun] = deque()
        self._queued_bytes = self._queued_spans = 0
        self._is_fetching = self._is_exhausted = self._is_cut_short = False
        self._weave = Weave()
        self._keepalive_due = -math.inf if manifest.manifest.is_open else math.inf
        self._ticked = -math.inf
        self._fetch()

    @property
    def is_done(self) -> bool:
        return self.ending is not None and self.ending.is_over

    @property
    def rate(self) -> float:
        return self._config.rate

    @property
    def deadline(self) -> float:
        times = self._weave.next_departure, self.ending.due if self.ending else self._keepalive_due
        return min((time for time in times if time > self._ticked), default=math.inf)

    def cut_short(self) -> None:
        """Send no more data, and tell the receivers so."""
        if self.ending:
            self.ending.hurry()
        else:
            self._is_exhausted = self._is_cut_short = True
            self._weave = Weave()
            self._queue.clear()

    def tick(self, now: float, is_drained: bool) -> None:
        self._ticked = now  # what is due leaves at the next `poll_transmit`

    def poll_transmit(self, now: float, budget: int) -> Transmit | None:
        packets: Packets | None
        if symbols := self._next_symbols(now, max(1, budget // self._config.packet_size)):
            packets = self._packer.pack(symbols.header, symbols.first_id, rows(symbols.rows))
            self._keepalive_due = now + _KEEPALIVE
        elif not (packets := self._next_ending(now)):
            return None
        self.packets += len(packets)
        self.wire_bytes += packets.size
        return Transmit(packets)

    def _next_symbols(self, now: float, most: int) -> SymbolRun | None:
        weave, queue = self._weave, self._queue
        if weave.is_over and queue and isinstance(begins := queue[0], SpanBegins):
            queue.popleft()
            self._queued_spans -= 1
            self.manifest, self.passes = begins.manifest or self.manifest, begins.pass_number + 1
            weave.begin(begins, now)
            self._fetch()
        if not (most := int(min(most, weave.allowance(now)))):
            return None
        if not (due := weave.manifest_due):
            if queue and isinstance(data := queue[0], SymbolRun):
                return self._take_data(data, most)
            if self._is_exhausted or now < self._keepalive_due:
                return None
        symbols = self.manifest.take(min(most, due or 1))
        weave.count_manifest(len(symbols.rows), now)
        return symbols

    def _take_data(self, data: SymbolRun, most: int) -> SymbolRun:
        if len(data.rows) <= most:
            self._queue.popleft()
        else:
            data, self._queue[0] = data.split(most)
        self._weave.count_data(len(data.rows))
        self._queued_bytes -= data.rows.size
        self.repair_share = data.header.repair / data.header.k
        self.data_bytes += data.rows.size * data.header.k / (data.header.k + data.header.repair)
        self._fetch()
        return data

    def _next_ending(self, now: float) -> Packets | None:
        """It outlasts any blackout that the data outlasts."""
        if not self.ending and self._is_exhausted and not self._queue and self._weave.is_over:
            survived = min(_SURVIVED_SHARE * (now - self._weave.began), _SURVIVED_SECONDS)
            seconds = 0 if self._is_cut_short else 1.25 * (survived + self._config.outage)
            copies = protection.copies(self._config, protection.FILE_FAILURE)
            seconds = max(seconds, SHORTEST_ENDING)
            self.ending = Ending(self._packer, copies, seconds, self._is_cut_short, now)
        return self.ending.poll(now) if self.ending else None

    def _fetch(self) -> None:
        has_room = self._queued_bytes < _BYTES_AHEAD and self._queued_spans < 2
        if has_room and not (self._is_fetching or self._is_exhausted):
            self._is_fetching = True
            take = functools.partial(_next_or_error, self._items)
            self.jobs.append(Job(Lane.CODING, take, self._fetched))

    def _fetched(self, item: Item | Exception | None, now: float) -> None:
        self._is_fetching = False
        if self._is_cut_short:
            return
        if isinstance(item, Exception):
            self.error = item
            self.cut_short()
        elif isinstance(item, SpanBegins):
            self._queue.append(item)
            self._queued_spans += 1
        elif item:
            self._queue += item
            self._queued_bytes += sum(run.rows.size for run in item)
        else:
            self._is_exhausted = True
        self._fetch()


def _next_or_error(items: Iterator[Item]) -> Item | Exception | None:
    """A failure must not stop the driver, which still has the ending to send."""
    try:
        return next(items, None)
    except Exception as error:
        return error
