"""From frames to packets, under the code that suits the options and the path."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fecstream.codec.sizing import repair_for
from fecstream.codec.window import MAX_NUMBER, WindowEncoder
from fecstream.core import Job, Lane
from fecstream.packets import Packets
from fecstream.streams import format
from fecstream.streams.config import SenderConfig
from fecstream.streams.events import SenderStats
from fecstream.streams.sending.blocks import BlockPlan, BlockWriter
from fecstream.streams.sending.planner import Repair, RepairPlanner
from fecstream.streams.sending.queue import PacketQueue
from fecstream.streams.sending.redundancy import FixedShare, LossModel
from fecstream.streams.sending.resending import Frames
from fecstream.wire import frames, objects, protection
from fecstream.wire.header import MAX_BLOCK_BYTES, MAX_REPAIR, Header, Kind
from fecstream.wire.packer import Packer, rows
from fecstream.wire.protection import STREAM_FAILURE

_FAILURE_WITH_RESENDING = 0.01
_MOST_INLINE = 2**22  # bytes of frames, times the repair symbols made of them


class Path(NamedTuple):
    """What reports say of the way to the receivers."""

    loss: LossModel | None = None
    """What repair should cover, if not the loss that the options give."""
    needs_blocks: bool = False
    """Nobody has reported, so the far end may know no other code."""


class Coder:
    """Puts frames, their repair and marks into the packet queue."""

    def __init__(
        self, packer: Packer, queue: PacketQueue, stats: SenderStats, position: int, now: float
    ) -> None:
        self.blocks = BlockWriter(packer, queue, stats, position)
        self._packer, self._queue, self._stats, self._started = packer, queue, stats, now
        self._path = Path()
        self._planner: RepairPlanner | None = None
        self._encoder = WindowEncoder(packer.session)
        self._marks = self._repair_number = self._latency_field = 0

    @property
    def end(self) -> int:
        """The position of the next frame."""
        return self.blocks.position + self.blocks.k

    @property
    def deadline(self) -> float:
        if self._planner is None:
            return self.blocks.closes_at
        return min(self.blocks.closes_at, self._planner.deadline)

    def age(self, now: float) -> int:
        age = int(1000 * (now - self._started))
        return age if age < frames.MAX_AGE_MS else frames.MAX_AGE_MS

    def configure(self, config: SenderConfig) -> None:
        self.flush()
        self._config, self._latency_field = config, format.latency_field(config.latency)
        frame_size = config.packet_size - self._packer.overhead
        # Source and repair alike must fit a receiver's limit on one block.
        fitting = MAX_BLOCK_BYTES // frame_size
        self._most_repair = min(MAX_REPAIR, fitting)
        self._planned = LossModel(protection.design_loss(config))
        if config.repair is not None:
            self._planned = FixedShare(self._planned.loss, share=config.repair)
        wanted = min(config.block_size, fitting)
        size = protection.largest_k(config, wanted, self._most_repair, STREAM_FAILURE)
        self.blocks.plan = BlockPlan(size, config.max_delay, self._block_repair)
        self.blocks.may_repair_later = bool(config.latency and config.feedback)
        self._planner = None
        if config.latency:
            self._planner = RepairPlanner(config.latency, self._planned, frame_size)
            self._planner.expect(self._path.loss or self._planned, self._path.needs_blocks)

    def follow(self, path: Path) -> None:
        if path != self._path:
            self._path = path
            if self._planner:
                self._planner.expect(path.loss or self._planned, path.needs_blocks)
                self.blocks.repair_again()

    def add(self, labels: Sequence[int], payloads: list[bytes], now: float, waiting: int) -> int:
        """Send the first of these frames, after which `waiting` more are due. Returns how many."""
        if (planner := self._planner) is None:
            self.blocks.add(labels, payloads, now, self.age(now))
            return len(labels)
        self.tick(now, len(labels) + waiting)
        first, count = self.end, min(len(labels), planner.room)
        if planner.blocks:
            self.blocks.add(labels[:count], payloads[:count], now, self.age(now))
        else:
            source = frames.pack(labels[:count], payloads[:count])
            self._encoder.add(first, objects.split(source))
            self._queue.add(self._packer.pack(self._live_header(first, now), 0, source))
            self.blocks.start_at(first + count)
        planner.note_source(first, count, now)
        self.tick(now, len(labels) - count + waiting)
        return count

    def tick(self, now: float, waiting: int = 0) -> None:
        """Add the repair that is due."""
        if planner := self._planner:
            self._add_window_repair(planner.poll(now, waiting))
            if planner.blocks:
                self.blocks.plan = BlockPlan(*planner.blocks, self._block_repair)
            else:
                self.blocks.close()
        if now >= self.blocks.closes_at:
            self.blocks.close()

    def flush(self) -> None:
        """Add all the repair that the frames so far will get."""
        if self._planner:
            self._add_window_repair(self._planner.flush())
        self.blocks.close()

    def forget_before(self, position: int) -> None:
        """Leave earlier frames out of all later repair."""
        self.blocks.forget_before(position)
        if self._planner:
            self._planner.forget_before(position)

    def add_mark(self, next_sequence: int, has_ended: bool, now: float) -> None:
        blocks = self.blocks
        body = frames.MARK.pack(blocks.first_sequence if blocks.k else next_sequence, has_ended)
        if self._latency_field:
            body += format.MARK_LATENCY.pack(self._latency_field)
        session, age = self._packer.session, self.age(now)
        header = Header(Kind.STREAM_MARK, session, blocks.position, blocks.seed, age=age)
        self._queue.add(self._packer.pack(header, self._marks, Packets.of([body])))
        self._marks += 1

    def pack_again(self, resent: Frames, now: float) -> Packets:
        """However scattered they are, they go as one run."""
        first = min(resent.positions)
        header, ids = self._live_header(first, now, format.RESENT), np.array(resent.positions)
        source = frames.pack(resent.labels, resent.payloads)
        return self._packer.pack_with_ids(header, ids - first, source)

    def _live_header(self, first: int, now: float, flags: int = 0) -> Header:
        seed = self._latency_field | flags
        return Header(Kind.LIVE_FRAME, self._packer.session, first, seed, age=self.age(now))

    def _block_repair(self, k: int) -> int:
        if self._planner:
            return min(self._planner.block_repair(k), self._most_repair)
        if self._path.loss is None:
            return protection.repair_count(self._config, k, STREAM_FAILURE)
        return min(_repair_before_resending(k, self._path.loss), self._most_repair)

    def _add_window_repair(self, repair: Repair | None) -> None:
        if repair is None:
            return
        window, count = repair
        number = self._repair_number if self._repair_number + count <= MAX_NUMBER else 0
        self._repair_number = number + count
        self._stats.repair_packets += count
        packer, encode = self._packer, self._encoder.prepare(window, number, count)
        header = Header(
            Kind.WINDOW_REPAIR, packer.session, window.first, self._latency_field, window.length
        )
        is_light = count * window.length * self._config.packet_size <= _MOST_INLINE
        self._queue.add(
            Job(
                Lane.INLINE if is_light else Lane.CODING,
                lambda: packer.pack(header, number, rows(encode())),
                self._queue.put_back,
            )
        )


@functools.lru_cache(maxsize=4096)
def _repair_before_resending(k: int, model: LossModel) -> int:
    """Losses that come in runs count as fewer and larger ones."""
    run = min(model.burst, k)
    runs = repair_for(math.ceil(k / run), model.loss, _FAILURE_WITH_RESENDING)
    return math.ceil(runs * run)
