"""The core that sends a broadcast with feedback. Reports decide what goes next, and how fast."""

import functools
import math
import random
from collections import deque

import numpy as np

from fecstream.core import Core, Job, Lane, Transmit
from fecstream.feedback.format import FormatError
from fecstream.feedback.group import State
from fecstream.feedback.loss import Loss
from fecstream.feedback.sender import Feedback
from fecstream.files.layout import Layout, ceil_div
from fecstream.files.sending.ending import Ending
from fecstream.files.sending.feedback.demand import Demand, Order
from fecstream.files.sending.feedback.receivers import Receivers
from fecstream.files.sending.input.content import Content
from fecstream.files.sending.manifest import ManifestFountain, SymbolRun
from fecstream.files.status import IDLE, MANIFEST_BLOCK, ReceiverStatus, SenderStatus
from fecstream.packets import Packets
from fecstream.values import Address
from fecstream.wire.counters import PacketStats, drop
from fecstream.wire.header import Header, Kind, screened_seed
from fecstream.wire.packer import Packer, rows
from fecstream.wire.parser import PacketParser
from fecstream.wire.protection import design_loss

_LONGEST_BLOCK = 4096  # top-ups make short blocks as frugal as long ones, and they cost less work
_ASSUMED_GROUP = 32
_SECONDS_AHEAD, _MOST_BYTES_AHEAD = 0.05, 16 * 2**20
_REVIEW_INTERVAL = 0.05
_ENDING_COPIES, _ENDING_SECONDS = 6, 0.02


class FeedbackSender(Core[None]):
    """Only its jobs touch `content`."""

    def __init__(
        self,
        content: Content,
        manifest: ManifestFountain,
        packer: Packer,
        layout: Layout,
        is_group: bool,
        now: float,
        chance: random.Random | None = None,
    ) -> None:
        super().__init__()
        config = layout.config
        self.manifest, self.receivers = manifest, Receivers(config, is_group, now)
        self.passes, self.packets, self.wire_bytes = 1, 0, 0
        self.data_bytes = 0.0
        """What the receivers have confirmed."""
        self.error: Exception | None = None
        self.ending: Ending | None = None
        self.stats = PacketStats()
        self.feedback = Feedback(
            packer,
            self.stats,
            now,
            packet_size=config.packet_size,
            max_rate=config.max_rate,
            min_rate=config.min_rate or 0.0,
            timeout=config.timeout + config.outage,
            expected=config.receivers or (_ASSUMED_GROUP if is_group else 1),
            chance=chance,
        )
        self._content, self._packer, self._layout = content, packer, layout
        self._block_length = min(_LONGEST_BLOCK, layout.longest_block)
        symbols = ceil_div(manifest.manifest.size, layout.symbol_size)
        self._demand = Demand(symbols, self._block_length, manifest.k)
        self._parser = PacketParser(frozenset({Kind.REPORT}), config.key, self.stats)
        self._ready: deque[tuple[Order, deque[SymbolRun]]] = deque()
        self._ready_bytes = 0
        self._cursor = MANIFEST_BLOCK  # top-ups do not move it
        self._is_encoding = self._is_cut_short = False
        self._review_due = now
        self._order_more()

    @property
    def is_done(self) -> bool:
        return self.ending is not None and self.ending.is_over

    @property
    def rate(self) -> float:
        return math.inf if self.ending else self.feedback.rate

    @property
    def repair_share(self) -> float:
        return self._demand.repair_share(self._expected_loss().share)

    @property
    def deadline(self) -> float:
        if self.ending:
            return self.ending.due
        return -math.inf if self._is_cut_short else min(self.feedback.deadline, self._review_due)

    def cut_short(self) -> None:
        """Send no more data, and tell the receivers so."""
        self._is_cut_short = True

    def receive(self, packets: Packets, origin: Address, now: float) -> None:
        for run in self._parser.parse(packets):
            for heard in self.feedback.receive(run, origin, now):
                try:
                    status = ReceiverStatus.decode(heard.body)
                except FormatError as error:
                    drop(self.stats, error.reason)
                    continue
                self.receivers.note(heard.receiver, status, now)
                if heard.receiver.state is State.ACTIVE:
                    self._demand.ask(status.needs, heard.packets_sent)
        self._order_more()

    def tick(self, now: float, is_drained: bool) -> None:
        if self.ending:
            return
        self.feedback.tick(now)
        if now >= self._review_due or self._is_cut_short:
            # The review goes over every receiver, so in a large group it is rarer.
            self._review_due = now + _REVIEW_INTERVAL * (1 + len(self.feedback.receivers) // 1000)
            self.data_bytes = self.receivers.confirmed_bytes()
            is_settled = is_drained and self.receivers.is_settled(now)
            if self._is_cut_short or (is_settled and not self.feedback.is_acknowledging):
                is_cut_short = self._is_cut_short or self.receivers.problem() is not None
                self.ending = Ending(
                    self._packer, _ENDING_COPIES, _ENDING_SECONDS, is_cut_short, now
                )

    def poll_transmit(self, now: float, budget: int) -> Transmit | None:
        if self.ending:
            transmit = Transmit(packets) if (packets := self.ending.poll(now)) else None
        else:
            cursor = IDLE if self._demand.is_idle else self._cursor
            self.feedback.body = SenderStatus(self._block_length, cursor).encode()
            transmit = self.feedback.poll_transmit(now, budget, self._poll_data)
        if transmit:
            self.packets += len(transmit.packets)
            self.wire_bytes += transmit.packets.size
        return transmit

    def _poll_data(self, now: float, budget: int) -> Transmit | None:
        if not self._ready:
            return None
        order, runs = self._ready[0]
        if not order.is_top_up:
            self._cursor = order.block
        symbols, rest = runs.popleft().split(max(1, budget // self._layout.config.packet_size))
        self._ready_bytes -= symbols.rows.size
        if len(rest.rows):
            runs.appendleft(rest)
        elif not runs:
            self._ready.popleft()
            self._update_loss()
            self._demand.note_sent(order.block, self.feedback.packets_sent + len(symbols.rows))
        self._order_more()
        if not (self._ready or self._is_encoding):
            self.feedback.probe_soon()
        return Transmit(self._packer.pack(symbols.header, symbols.first_id, rows(symbols.rows)))

    def _expected_loss(self) -> Loss:
        return self.feedback.random_loss or Loss(design_loss(self._layout.config))

    def _update_loss(self) -> None:
        self._demand.loss = self._expected_loss()
        self._demand.group_size = max(1, self.feedback.active)
        self._demand.are_top_ups_costly = self.feedback.is_processor_bound

    def _order_more(self) -> None:
        """As late as will do, so that each order rests on the latest reports."""
        enough = min(self.feedback.rate / 8 * _SECONDS_AHEAD, _MOST_BYTES_AHEAD)
        if self._is_encoding or self._ready_bytes > enough or self.ending:
            return
        self._update_loss()
        if order := self._demand.next_order():
            self._is_encoding = True
            make = functools.partial(self._make_symbols, order)
            self.jobs.append(Job(Lane.CODING, make, functools.partial(self._made, order)))

    def _make_symbols(self, order: Order) -> list[SymbolRun] | Exception:
        """A job. A failure must not stop the driver, which still has the ending to send."""
        try:
            if order.block == MANIFEST_BLOCK:
                return self.manifest.take_all(len(order.ids))
            return self._encode(order)
        except Exception as error:
            return error

    def _made(self, order: Order, runs: list[SymbolRun] | Exception, now: float) -> None:
        self._is_encoding = False
        if isinstance(runs, Exception):
            self.error, self._is_cut_short = runs, True
            return
        self._ready.append((order, deque(runs)))
        self._ready_bytes += sum(run.rows.size for run in runs)
        self._order_more()

    def _encode(self, order: Order) -> list[SymbolRun]:
        """The block is read afresh, which is cheap from the page cache and keeps memory flat."""
        position, size = (order.block - 1) * self._block_length, self._layout.symbol_size
        source, ids, session = np.empty((order.k, size), np.uint8), order.ids, self._packer.session
        self._content.read(position * size, source.reshape(-1))
        if not order.is_top_up:  # this is where a large file that has changed is noticed
            self._content.release((position + order.k) * size)
        seed = screened_seed(session, position, order.k, order.repair)
        header = Header(Kind.FILE_DATA, session, position, seed, order.k, order.repair)
        runs = [SymbolRun(header, ids.start, source[ids.start : ids.stop])] * (ids.start < order.k)
        if repair := range(max(ids.start, order.k), ids.stop):
            symbols = header.code().encode_range(source, repair.start, len(repair))
            runs.append(SymbolRun(header, repair.start, symbols))
        return runs
