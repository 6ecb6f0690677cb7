"""One broadcast at a receiver."""

import functools
import itertools

from fecstream.core import Lane
from fecstream.files.config import DEFAULT_SILENCE
from fecstream.files.manifest import CLOSING, Manifest
from fecstream.files.numbering import Numbering
from fecstream.files.ranges import Ranges
from fecstream.files.receiving.buffer import MAX_BLOCKS, BlockBuffer
from fecstream.files.receiving.delivery import Delivery
from fecstream.files.receiving.diagnosis import Shortfall, explain
from fecstream.files.receiving.feedback.needs import list_needs
from fecstream.files.receiving.jobs import Jobs, Shared
from fecstream.files.receiving.manifest import IncomingManifest
from fecstream.files.receiving.meter import LossMeter
from fecstream.files.receiving.storage.image import open_store
from fecstream.files.receiving.storage.store import OutputFolder, Resumed
from fecstream.files.reports import Progress, ReceiveReport
from fecstream.files.status import MANIFEST_BLOCK, MAX_NEEDS, Need
from fecstream.packets import Bytes
from fecstream.wire.counters import Drop, drop, snapshot
from fecstream.wire.decoding import BlockShape
from fecstream.wire.header import CUT_SHORT, Kind, Run

_SETTLED_AFTER, _EARLY_COPIES = 1.0, 4
_UNREADABLE = "the sender could not read them"
_GRACE = 0.5  # after an ending, for packets that it has overtaken


class IncomingBroadcast:
    """Until its manifest is here, it only collects symbols."""

    def __init__(
        self, first: Run, out: OutputFolder, shared: Shared, now: float, delivered: Ranges
    ) -> None:
        self.delivered = delivered
        """The indexes of the files that have been delivered, in this try or an earlier one."""
        self.session, self.started = first.header.session, first.started
        self.serial_number, self.packets = next(shared.serial_numbers), 0
        self.last_heard = self.first_heard = now
        self.has_ended = False
        """Has its sender said that there is no more?"""
        self.is_worth_reporting = (
            now - shared.opened > _SETTLED_AFTER and first.ids[0] < _EARLY_COPIES
        )
        """Not if all that came is an ending that began before the receiver did."""
        self.has_feedback = self.is_probed = self.is_left_behind = False
        self.is_in_line = False
        """Must it let an earlier broadcast name its files first?"""
        self.has_heard_more_than_an_ending = False
        self.weight = 0
        """What its manifest takes of the room for manifests."""
        self.jobs = Jobs(shared)
        self.manifest = IncomingManifest(self.jobs, shared)
        self.delivery: Delivery | None = None
        self._out, self._device = (out.device or out).path, out.device
        self._store = open_store(out, self.session)
        self.buffer = BlockBuffer(self._store.spool, self.jobs, shared)
        self._shared, self._stats = shared, shared.stats
        self._meter = LossMeter()
        self._was_cut_short = False
        self._earlier_drops = shared.stats.drops.copy()
        self._is_resuming, self._has_stock, self._is_taking_stock = True, False, False
        self.jobs.submit(Lane.SPOOLING, self._store.resume, self._resume)

    @property
    def held_bytes(self) -> int:
        written = self.delivery.written.size if self.delivery else 0
        return written + self.buffer.held_bytes

    @property
    def numbering(self) -> Numbering | None:
        return self.delivery.manifest.numbering if self.delivery else None

    @property
    def must_take_stock(self) -> bool:
        is_begun = self._has_stock or self._is_taking_stock
        return self.has_feedback and self.delivery is not None and not is_begun

    def take_stock(self) -> None:
        def done() -> None:
            self._has_stock, self._is_taking_stock = True, False
            self._discard_unwanted()

        if self.delivery and not self.jobs.running:
            self._is_taking_stock = True
            self.delivery.take_stock(done)

    def may_be_resent_by(self, other: "IncomingBroadcast") -> bool:
        """Did this one fall silent before `other` began, with some of the same files?"""
        if not (self.delivery and other.delivery and self.last_heard < other.first_heard):
            return False
        return not self.delivery.manifest.hashes.isdisjoint(other.delivery.manifest.hashes)

    def goes_before(self, other: "IncomingBroadcast") -> bool:
        """Was this one sent first, and can it still deliver something without another packet?"""
        delivery = self.delivery
        if self.serial_number >= other.serial_number or self.jobs.error:
            return False
        if delivery and not delivery.is_owed_bytes:
            return True
        has_work = self.jobs.running or (
            delivery and (delivery.has_files_to_name or self.buffer.has_candidates)
        )
        return bool(has_work) and (self.has_ended or self.last_heard <= other.first_heard)

    @property
    def may_not_have_begun(self) -> bool:
        """A blackout within the manifest hides how long a silence its sender has planned for."""
        is_silent = not (self.has_ended or self.jobs.error or self.manifest.refusal)
        return is_silent and self.delivery is None and not self._meter.sent

    def needs(self, block_length: int) -> tuple[Need, ...]:
        if self.delivery is None:
            symbols = 0 if self._is_resuming else self.manifest.symbols_needed
            return (Need(range(MANIFEST_BLOCK, MANIFEST_BLOCK + 1), symbols),) * bool(symbols)
        if not (self._has_stock and self.delivery.is_owed_bytes):
            return ()
        manifest, written = self.delivery.manifest, self.delivery.written
        needs = list_needs(manifest, written, self.buffer.blocks, block_length)
        return tuple(itertools.islice(needs, MAX_NEEDS))

    def is_speculative(self, run: Run) -> bool:
        """Would `run` open a block that no manifest vouches for yet?"""
        is_data = run.header.kind is Kind.FILE_DATA
        return is_data and self.delivery is None and run.header.block not in self.buffer.blocks

    def add(self, run: Run, now: float) -> None:
        if self.manifest.refusal:  # it is ignored, and ends at the timeout
            drop(self._stats, Drop.BAD_MANIFEST, len(run.ids))
            return
        self.last_heard = now
        self.packets += len(run.ids)
        if run.header.kind is Kind.BROADCAST_END:
            self.has_ended = True
            self._meter.note_ending(now)
            self._was_cut_short = run.bodies[:1].to_list()[0].startswith(CUT_SHORT)
            return
        self.is_worth_reporting = self.has_heard_more_than_an_ending = True
        if run.header.kind is Kind.PROBE:
            self.has_feedback = self.is_probed = True
            self.buffer.is_interleaved = False
        elif run.header.kind is Kind.MANIFEST:
            self._add_manifest(run, now)
        else:
            self._meter.add(run, now)
            if self._is_wanted(run.header.block, BlockShape.of(run), len(run.ids)):
                self.buffer.add(run, now)

    def advance(self, now: float) -> None:
        """Ask for whatever work can be done now."""
        if self._is_resuming or self.jobs.error:
            return
        if self.manifest.refusal:
            self.buffer.discard_all(Drop.BAD_MANIFEST)
        self.manifest.decode_next(now)
        if self.delivery and (self._has_stock or not self.has_feedback):
            self.buffer.decode_next(now, self._write)
            if self._may_name_files:
                self.delivery.name_files()
        self.buffer.spool_old(now)

    def spool_all(self) -> None:
        """With feedback, a busy receiver lets packets wait instead, which slows the sender."""
        running = self._shared.running
        can_wait = self.has_feedback and (running[Lane.CODING] or running[Lane.WRITING])
        if not (self._is_resuming or self.jobs.error or can_wait):
            self.buffer.spool_all(may_drop=True)

    def take_manifest(self) -> None:
        """There is room for the manifest that is waiting."""
        self.weight += self.manifest.weight_wanted
        self.manifest.parse(self._begin)

    def is_over(self, now: float, timeout: float | None) -> bool:
        """Is there nothing more to wait for? Its folders are made on the way."""
        delivery, manifest = self.delivery, self.manifest
        if self.jobs.error or self.is_left_behind or (self.has_feedback and manifest.refusal):
            return not self.jobs.running
        if timeout is None:
            timeout = DEFAULT_SILENCE + (delivery.manifest.outage if delivery else 0)
        is_brief = self.has_ended and not manifest.weight_wanted
        is_silent = now - self.last_heard >= (min(_GRACE, timeout) if is_brief else timeout)
        may_get_further = manifest.has_untried_symbols or (delivery and self.buffer.has_candidates)
        awaits_probe = self.has_feedback and not self.is_probed  # or the verdict would be lost
        is_whole = delivery and not delivery.is_owed_bytes and not awaits_probe
        if self.jobs.running or not (is_whole or (is_silent and not may_get_further)):
            return False
        if delivery and (delivery.has_files_to_name or not self._may_name_files):
            return False
        if delivery:
            delivery.make_folders()
        return not self.jobs.running

    def progress(self, now: float) -> Progress:
        done, total = self.held_bytes, None
        if self.delivery and not self.delivery.manifest.is_open:
            total = self.delivery.manifest.size
        done = done if total is None else min(done, total)
        return Progress(done, total, now - self.first_heard, self._meter.loss)

    def report(self, now: float) -> ReceiveReport:
        files = sorted(self.delivery.received, key=lambda file: file.name) if self.delivery else []
        missing = self.delivery.missing() if self.delivery else []
        problem = None
        if self.jobs.error:
            problem = f"cannot write to {self._out}: {self.jobs.error.strerror}"
        elif self.manifest.refusal:
            problem = f"the list of files was refused: {self.manifest.refusal}"
        elif self.is_left_behind and (missing or not self.delivery):
            problem = "left behind by the sender, as too slow for its --min-rate"
        elif self.manifest.weight_wanted:
            problem = "other broadcasts left no room for its list of files"
        elif self.delivery is None:
            problem = f"the list of files never arrived whole; {self._advice()}"
        elif missing:
            problem = f"{len(missing)} missing, {len(files)} delivered; {self._cause()}"
        if problem and self._device and self._device.is_incomplete:
            problem = f"the image on {self._out} is incomplete: {problem}"
        measures = now - self.first_heard, self._meter.loss, snapshot(self._stats)
        origin = (self.numbering.outbox, self.numbering.number) if self.numbering else (None, None)
        return ReceiveReport(files, missing, problem, *measures, *origin)

    def close(self, resumable: bool) -> None:
        """Call it with no job running. On a full disk, what is in memory is lost."""
        keep = resumable and self.delivery is not None
        if keep:
            self.buffer.spool_all(may_drop=False)
        self.buffer.close()
        self.jobs.submit(Lane.SPOOLING, functools.partial(self._store.close, keep))

    @property
    def _may_name_files(self) -> bool:
        """A sender with feedback waits for the files, perhaps in the very task that would ask."""
        return (self._shared.may_name_files and not self.is_in_line) or self.has_feedback

    def _resume(self, resumed: Resumed | None) -> None:
        self._is_resuming = False
        if resumed:
            self.is_worth_reporting = True
            for position, (shape, count) in resumed.blocks.items():
                self.buffer.restore(position, shape, count)
            if resumed.manifest:
                self.manifest.restore(resumed.manifest)

    def _cause(self) -> str:
        assert self.delivery is not None
        if self.delivery.has_mismatches:
            return "a hash does not match: a file changed at either end, or was forged (use a key)"
        if not self.delivery.is_owed_bytes:
            is_our_fault = self.delivery.unplaced
            return f"{self._out} would not take them" if is_our_fault else _UNREADABLE
        return self._advice()

    def _advice(self) -> str:
        unfinished = [(block.shape, block.count) for block in self.buffer.blocks.values()]
        size = sum(shape.k * shape.symbol_size for shape, _ in unfinished)
        size += self.delivery.written.size if self.delivery else 0
        has_holes = not unfinished
        if self.delivery and not self.delivery.manifest.is_open:
            size, has_holes = self.delivery.manifest.size, size < self.delivery.manifest.size
        was_all_sent = self.has_ended and not self._was_cut_short
        lack = Shortfall(unfinished, size, has_holes, was_all_sent, self._was_cut_short)
        drops = self._stats.drops - self._earlier_drops
        return explain(self._meter, lack, drops, self.has_feedback)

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
        elif len(self.delivery.written) > MAX_BLOCKS:
            drop(self._stats, Drop.BLOCK_LIMIT, packets)
        else:
            return True
        return False

    def _write(self, position: int, source: Bytes) -> None:
        assert self.delivery is not None
        discard = functools.partial(self.buffer.discard, position)
        self.delivery.write(position * source.shape[1], source, on_written=discard)

    def _add_manifest(self, run: Run, now: float) -> None:
        number = run.header.block
        if number > CLOSING:
            drop(self._stats, Drop.BAD_MANIFEST, len(run.ids))
        elif self.delivery and not (self.delivery.manifest.is_open and number == CLOSING):
            self._stats.packets_unneeded += len(run.ids)
        else:
            self.manifest.add(run, now)

    def _begin(self, manifest: Manifest, data: bytes) -> None:
        earlier = self.delivery.manifest if self.delivery else None
        self.has_feedback |= manifest.asks_for_feedback and self._shared.may_report
        if earlier and earlier.entries == manifest.entries:  # it came beside its saved copy
            self.manifest.accept(is_final=not manifest.is_open)
        elif earlier and not manifest.closes(earlier):
            self.manifest.refuse("it contradicts the first")
        else:
            begin = functools.partial(self._store.begin, manifest, data, self.has_feedback)
            self.jobs.submit(Lane.SPOOLING, begin, functools.partial(self._follow, manifest))

    def _follow(self, manifest: Manifest, written: Ranges) -> None:
        self.manifest.accept(is_final=not manifest.is_open)
        if self.delivery:
            self.delivery.follow(manifest)
        else:
            self.delivery = Delivery(manifest, written, self.delivered, self._store, self.jobs)
        self._discard_unwanted()

    def _discard_unwanted(self) -> None:
        for position, block in list(self.buffer.blocks.items()):
            if not block.is_decoding and not self._is_wanted(position, block.shape, block.count):
                self.buffer.discard(position)
