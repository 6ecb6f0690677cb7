"""Where each file of an outbox stands: being written, due, sent, or to be moved.

Only the record outlasts the process. The rest is found again by comparing the folder with it, so
a sender that is killed loses nothing, and repeats at most the broadcast that was under way.
"""

import contextlib
import logging
import math
import os
import stat
import time
from collections import deque
from collections.abc import Callable, Generator

from fecstream.files.numbering import Numbering
from fecstream.files.sending.input.sources import stamp_of
from fecstream.outbox.backlog import FileBacklog, Waiting
from fecstream.outbox.batch import Batch, Candidates
from fecstream.outbox.folder import Folder
from fecstream.outbox.record import Record, SentFile
from fecstream.outbox.reports import OutboxStats

log = logging.getLogger(__name__)

SETTLING = 1.0
"""A file has stopped being written when it has not changed for so long."""
SETTLING_WHILE_OPEN = 10.0
MOST_FILES = 4096
_LOOK_AGAIN = 0.2
_GATHERING_GAP, _LONGEST_GATHERING = 0.3, 0.5
_SCAN_SLICE, _SHORTEST_SCAN_PAUSE = 0.1, 0.4
_POLLING_PAUSE, _CHECKING_PAUSE = 2, 50  # times what a scan takes: without events, and with

Scan = Generator[None, None, None]


class Inventory:
    """Its methods block, and all run on the thread that opened `record`."""

    def __init__(
        self,
        folder: Folder,
        record: Record,
        stats: OutboxStats,
        moves_files: bool,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._folder, self._record, self._stats, self._clock = folder, record, stats, clock
        self._moves_files = moves_files
        self._to_send, self._to_move = FileBacklog(), FileBacklog()
        self._taken_open: set[Waiting] = set()  # of the latest candidates
        self._new_folders: deque[Scan] = deque(maxlen=MOST_FILES)
        self._scan: Scan | None = None
        self._scanned, self._scan_seconds, self._may_lack_events = -math.inf, 0.0, True

    def survey(self, changed_paths: set[str], are_all: bool) -> bool:
        """Take in events, and scan for a moment if that is due. True if there is more to scan."""
        if not self._folder.is_there():
            return False
        for name in filter(None, map(self._folder.name_of, changed_paths)):
            self._look_at(name)
        self._may_lack_events |= not (are_all and self._folder.is_local)
        factor = _POLLING_PAUSE if self._may_lack_events else _CHECKING_PAUSE
        pause = max(_SHORTEST_SCAN_PAUSE, factor * self._scan_seconds)
        if not self._scan and self._clock() >= self._scanned + pause:
            self._scan, self._scan_seconds, self._may_lack_events = self._scan_all(), 0.0, False
        began = self._clock()
        while self._new_folders and self._advance(self._new_folders[0], began):
            self._new_folders.popleft()
        if self._scan:
            began = self._clock()
            self._scan = None if self._advance(self._scan, began) else self._scan
            self._scanned = self._clock()
            self._scan_seconds += self._scanned - began
        self._record.commit()
        self._stats.files_waiting = len(self._to_send)
        return bool(self._scan or self._new_folders)

    def take(self, most_bytes: float, most_files: int) -> Candidates:
        """The files for the next broadcast. It waits a moment for those that are nearly due."""
        now, backlog, candidates = self._clock(), self._to_send, Candidates()
        is_gathering = backlog.earliest(after=now) < now + _GATHERING_GAP
        if is_gathering and backlog.earliest() > now - _LONGEST_GATHERING:
            return candidates
        self._taken_open.clear()
        for file in backlog.due(now, min(most_files, MOST_FILES)):
            if not (status := self._confirm(file, backlog)):
                continue
            sent = self._record.get(file.name)
            if self._folder.is_open_for_writing(file.name):
                is_fresh = now < file.changed + SETTLING_WHILE_OPEN
                if is_fresh or (sent and sent.is_provisional_for(file.stamp)):
                    backlog.postpone(file, now + _LOOK_AGAIN + _GATHERING_GAP)
                    continue
                self._taken_open.add(file)
            most_bytes -= status.st_size
            if most_bytes < 0 and candidates:
                break
            candidates[file] = sent
        return candidates

    def begin(self, batch: Batch) -> Numbering | None:
        """None if it has nothing to send."""
        for file, reason in batch.unreadable.items():
            self._fail(file, self._to_send, f"cannot send {{}}: {reason}")
        self._note_sent(batch.unchanged)
        return self._record.begin() if batch.files else None

    def finish(self, batch: Batch, numbering: Numbering) -> list[str]:
        """It has been sent, but for the files that were lost on the way. Returns the others."""
        lost = self._put_off_lost(batch)
        sent = {file: each for file, each in batch.files.items() if file not in lost}
        self._note_sent(sent)
        self._record.finish(numbering)
        return [file.name for file in sent]

    def abandon(self, batch: Batch, was_refused: bool) -> None:
        """If a receiver would not take it, its halves go apart, until the culprit is alone."""
        files, now = list(batch.files), self._clock()
        if self._put_off_lost(batch) or not was_refused:
            return
        for half in files[: len(files) // 2], files[len(files) // 2 :]:
            self._to_send.set_apart(half, now)
        if len(files) == 1:
            self._fail(files[0], self._to_send, "a receiver does not take {}")

    def take_moves(self) -> dict[Waiting, os.stat_result]:
        moves, now = {}, self._clock()
        for file in self._to_move.due(now, MOST_FILES):
            if status := self._confirm(file, self._to_move):
                if self._folder.is_open_for_writing(file.name):  # what it writes would be lost
                    self._to_move.postpone(file, now + SETTLING)
                else:
                    moves[file] = status
        return moves

    def finish_moves(self, outcomes: dict[Waiting, bool | OSError]) -> None:
        for file, outcome in outcomes.items():
            if isinstance(outcome, OSError):
                self._fail(file, self._to_move, f"cannot move {{}}: {outcome.strerror}")
                continue
            self._to_move.remove(file)
            self._stats.files_moved += outcome
            if outcome and (sent := self._record.get(file.name)) and sent.stamp == file.stamp:
                self._record.forget([file.name])
        self._record.commit()

    def close(self) -> None:
        for scan in filter(None, (self._scan, *self._new_folders)):
            scan.close()
        self._to_send.close()
        self._to_move.close()

    def _advance(self, scan: Scan, began: float) -> bool:
        """True once it has ended."""
        return all(self._clock() < began + _SCAN_SLICE for _ in scan)

    def _scan_all(self) -> Scan:
        known = 0
        with contextlib.closing(self._folder.walk()) as names:
            for name in names:
                known += self._look_at(name)
                yield
        for name in self._record.names() if known != len(self._record) else ():
            self._look_at(name)
            yield

    def _scan_folder(self, folder: str) -> Scan:
        with contextlib.closing(self._folder.walk(folder)) as names:
            for name in names:
                self._look_at(name)
                yield

    def _look_at(self, name: str) -> bool:
        """True if it is a file that has been sent, in this version or another."""
        status, sent = self._folder.status(name), self._record.get(name)
        if status and stat.S_ISDIR(status.st_mode):
            self._new_folders.append(self._scan_folder(name))
        elif status:
            if not sent or sent.stamp != stamp_of(status):
                self._to_send.add(name, stamp_of(status), self._clock(), SETTLING)
            elif self._moves_files:
                self._to_move.add(name, sent.stamp, self._clock(), 0)
            return bool(sent)
        if sent and self._folder.is_there():
            self._record.forget([name])
        return False

    def _confirm(self, file: Waiting, backlog: FileBacklog) -> os.stat_result | None:
        """Its status, if it is still as it was seen."""
        status = self._folder.status(file.name)
        if status and stamp_of(status) == file.stamp:
            return status
        backlog.remove(file)
        self._look_at(file.name)
        return None

    def _note_sent(self, files: dict[Waiting, SentFile]) -> None:
        for file, sent in files.items():
            self._record.note(file.name, sent.provisional() if file in self._taken_open else sent)
            self._to_send.remove(file)
            self._look_at(file.name)

    def _put_off_lost(self, batch: Batch) -> set[Waiting]:
        lost = {f for f in batch.files if self._folder.path_of(f.name) in batch.listing.missing}
        for file in lost:
            self._to_send.retry_later(file, self._clock())
        return lost

    def _fail(self, file: Waiting, backlog: FileBacklog, complaint: str) -> None:
        if not file.failures:
            self._stats.files_failed += 1
            path = self._folder.path_of(file.name)
            log.warning("%s; it will be tried again", complaint.replace("{}", path, 1))
        backlog.retry_later(file, self._clock())
