"""One broadcast at a receiver."""

import contextlib
import logging
import math
from dataclasses import dataclass

from fecstream.errors import ArgumentError
from fecstream.files.manifest import CLOSING, MAX_WEIGHT, Manifest
from fecstream.files.receiving.delivery import Delivery
from fecstream.files.receiving.diagnosis import LossMeter, advise
from fecstream.files.receiving.storage.disk import Disk
from fecstream.files.receiving.storage.spool import MAX_PARKED_BLOCKS, Budget, Spool
from fecstream.files.receiving.storage.state import State, make_room
from fecstream.files.reports import Progress, ReceiveReport
from fecstream.wire.block import Block, BlockShape
from fecstream.wire.counters import Drop, PacketStats, drop, snapshot
from fecstream.wire.header import CUT_SHORT, Kind, Run

log = logging.getLogger(__name__)

_GRACE = 0.5  # after an ending, for packets that it has overtaken


@dataclass(slots=True)
class Shared:
    """What all of a receiver's broadcasts use together."""

    disk: Disk
    budget: Budget
    stats: PacketStats
    manifest_room: int = MAX_WEIGHT


class IncomingBroadcast:
    """Until its manifest is here, it only collects symbols. Any method may raise `OSError`."""

    def __init__(self, first: Run, shared: Shared, now: float) -> None:
        self.session, self.started = first.header.session, first.started
        self.delivery: Delivery | None = None
        self.has_ended = False
        """Has its sender said that there is no more?"""
        self.refusal: str | None = None
        """Why its manifest was refused. It is then ignored, and ends at the timeout."""
        self.packets = 0
        self.last_heard = self._first_heard = now
        self._shared, self._stats = shared, shared.stats
        self._state = State(shared.disk.out, self.session)
        self.spool = Spool(self._state, shared.budget, shared.stats)
        self._manifest_blocks: dict[int, Block] = {}
        self._meter = LossMeter()
        self._was_cut_short = False
        self._earlier_overruns = self._overruns()

    @property
    def memory(self) -> int:
        return self.spool.memory + sum(block.memory for block in self._manifest_blocks.values())

    def is_speculative(self, run: Run) -> bool:
        """Would `run` open a block that no manifest vouches for yet?"""
        is_data = run.header.kind is Kind.FILE_DATA
        return is_data and self.delivery is None and not self.spool.is_open(run.header.block)

    def add(self, run: Run, now: float) -> None:
        if self.refusal:
            drop(self._stats, Drop.BAD_MANIFEST, len(run.ids))
            return
        is_first, self.last_heard = not self.packets, now
        self.packets += len(run.ids)
        if run.header.kind is Kind.BROADCAST_END:
            self.has_ended = True
            self._was_cut_short = run.bodies[:1].to_list()[0].startswith(CUT_SHORT)
        if is_first and self._state.exists():
            self._resume(now)
        if run.header.kind is Kind.FILE_DATA:
            self._add_data(run, now)
        elif run.header.kind is Kind.MANIFEST:
            self._add_manifest(run, now)

    def is_over(self, now: float, timeout: float) -> bool:
        """Look after the disk, and say whether it is time to `close`."""
        self.spool.tick(now)
        is_silent = now - self.last_heard >= (min(_GRACE, timeout) if self.has_ended else timeout)
        if self.delivery is None:
            return is_silent
        self.delivery.poll()
        return (is_silent or not self.delivery.is_owed_bytes) and self.delivery.wind_up()

    def park(self) -> None:
        self.spool.park(math.inf)

    def forget_partial_manifest(self) -> None:
        for block in self._manifest_blocks.values():
            drop(self._stats, Drop.MEMORY_LIMIT, block.count)
        self._manifest_blocks.clear()

    def progress(self, now: float) -> Progress:
        done = sum(min(n, shape.k) * shape.symbol_size for _, shape, n in self.spool.holdings())
        total = None
        if self.delivery:
            done += self.delivery.decoded.size
            total = None if self.delivery.manifest.is_open else self.delivery.manifest.size
        done = done if total is None else min(done, total)
        return Progress(done, total, now - self._first_heard, self._meter.loss)

    def report(self, now: float, error: OSError | None = None) -> ReceiveReport:
        if self.delivery and error:
            self.delivery.abandon()
        files = sorted(self.delivery.received, key=lambda file: file.name) if self.delivery else []
        missing = self.delivery.missing() if self.delivery else []
        problem = None
        if error:
            problem = f"cannot write to {self._shared.disk.out}: {error.strerror}"
        elif self.refusal:
            problem = f"the list of files was refused: {self.refusal}"
        elif self.delivery is None:
            problem = f"the list of files never arrived whole; {self._advice()}"
        elif missing:
            problem = f"{len(missing)} missing, {len(files)} delivered; {self._cause()}"
        seconds = now - self._first_heard
        return ReceiveReport(
            files, missing, problem, seconds, self._meter.loss, snapshot(self._stats)
        )

    def close(self, resumable: bool) -> None:
        keep = resumable and self.delivery is not None
        if keep:
            log.info("an unfinished broadcast is kept in %s, for resuming", self._state.folder)
            with contextlib.suppress(OSError):  # on a full disk, what is in memory is lost
                self.park()
        self.spool.close()
        self._state.release(keep)
        if self.delivery:
            self._shared.manifest_room += self.delivery.manifest.weight

    def _resume(self, now: float) -> None:
        """Go on from whatever an earlier receiver left of this broadcast."""
        log.info("resuming from %s", self._state.claim())
        self.spool.resume()
        if data := self._state.load_manifest():
            self._accept_manifest(data, now)
            self.refusal = None  # a saved one that a crash has torn will come again

    def _cause(self) -> str:
        assert self.delivery is not None
        if not self.delivery.is_owed_bytes:
            return f"{self._shared.disk.out} would not take them"
        if self.delivery.has_mismatches:
            return "a hash does not match: the file changed, or packets were forged (use a key)"
        return self._advice()

    def _advice(self) -> str:
        unfinished = [(shape, count) for _, shape, count in self.spool.holdings()]
        has_holes = not unfinished
        if self.delivery and not self.delivery.manifest.is_open:
            heard = self.delivery.decoded.size + sum(s.k * s.symbol_size for s, _ in unfinished)
            has_holes = heard < self.delivery.manifest.size
        was_all_sent = self.has_ended and not self._was_cut_short
        notes = [advise(self._meter, unfinished, has_holes, was_all_sent)]
        if not was_all_sent:
            notes.insert(0, f"the sender {'stopped early' if self.has_ended else 'fell silent'}")
        if overruns := self._overruns() - self._earlier_overruns:
            notes.append(f"{overruns} packets were dropped on this machine: try a lower --rate")
        return "; ".join(notes)

    def _overruns(self) -> int:
        return self._stats.drops[Drop.KERNEL] + self._stats.drops[Drop.RECEIVER_BEHIND]

    def _add_data(self, run: Run, now: float) -> None:
        self._meter.add(run)
        position = run.header.block
        if self._is_wanted(position, BlockShape.of(run), len(run.ids)):
            self.spool.add(run, now)
            self._try_block(position, now)

    def _is_wanted(self, position: int, shape: BlockShape, packets: int) -> bool:
        """If not, the packets are counted under the reason."""
        if self.delivery is None:
            return True
        manifest, size = self.delivery.manifest, shape.symbol_size
        start, end = position * size, (position + shape.k) * size
        if size != manifest.symbol_size or end - size >= manifest.size:
            drop(self._stats, Drop.MALFORMED, packets)
        elif self.delivery.has(start, end):
            self._stats.packets_unneeded += packets
        elif len(self.delivery.decoded) > MAX_PARKED_BLOCKS:
            drop(self._stats, Drop.BLOCK_LIMIT, packets)
        else:
            return True
        return False

    def _try_block(self, position: int, now: float) -> None:
        if self.delivery and (block := self.spool.solvable(position, now)):
            block.solve()
            if block.source is not None:
                block.count_as_finished()
                self.delivery.add(position * block.source.shape[1], block.source)
                self.spool.discard(position)

    def _add_manifest(self, run: Run, now: float) -> None:
        number = run.header.block
        if number > CLOSING:
            drop(self._stats, Drop.BAD_MANIFEST, len(run.ids))
        elif self.delivery and not (self.delivery.manifest.is_open and number == CLOSING):
            self._stats.packets_unneeded += len(run.ids)
        else:
            block = self._manifest_blocks.setdefault(number, Block(self._stats))
            if block.add(run) and block.is_worth_solving:
                block.solve()
            if block.source is not None:
                self._manifest_blocks.clear()
                self._accept_manifest(block.source.tobytes(), now)

    def _accept_manifest(self, data: bytes, now: float) -> None:
        shared, earlier = self._shared, self.delivery.manifest if self.delivery else None
        try:
            manifest = Manifest.decode(data, shared.manifest_room)
            if earlier and not manifest.closes(earlier):
                raise ArgumentError("it contradicts the first")
        except ArgumentError as error:
            if not self._stats.drops[Drop.BAD_MANIFEST]:
                log.warning("refusing a broadcast's list of files: %s", error)
            drop(self._stats, Drop.BAD_MANIFEST)
            self.refusal = str(error)
            return
        self._state.save_manifest(data)
        if self.delivery:
            shared.manifest_room += self.delivery.manifest.weight
            self.delivery.follow(manifest)
        else:
            self.delivery = Delivery(manifest, self._state, shared.disk)
            needed = manifest.size - self.delivery.decoded.size
            if not manifest.is_open and not make_room(shared.disk.out, needed):
                log.warning("%s has no room for a broadcast of %d bytes", shared.disk.out, needed)
        shared.manifest_room -= manifest.weight
        for position, shape, count in list(self.spool.holdings()):
            if self._is_wanted(position, shape, count):
                self._try_block(position, now)
            else:
                self.spool.discard(position)
