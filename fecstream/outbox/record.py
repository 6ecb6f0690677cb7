"""The durable record of an outbox: its identity, its numbering, and what it has sent.

It has one row for each file that is still in the folder, so it is as large as the folder is.
"""

import dataclasses
import os
import secrets
import sqlite3
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from blake3 import blake3

from fecstream.errors import ArgumentError
from fecstream.files.numbering import Numbering

_VERSION, _APPLICATION = 1, 0x6673_6F62  # "fsob"
_PAGE = 500
_SCHEMA = f"""
BEGIN;
CREATE TABLE numberings (
    role TEXT PRIMARY KEY, outbox TEXT, first INTEGER, number INTEGER, revision INTEGER
);
CREATE TABLE sent (name BLOB PRIMARY KEY, stamp INTEGER, fingerprint BLOB) WITHOUT ROWID;
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {_VERSION};
COMMIT;
"""


class SentFile(NamedTuple):
    stamp: int
    """Of the file's status, which changes more readily than the file does."""
    fingerprint: bytes
    """Of all that travels: its content, time and executable bit."""

    def provisional(self) -> "SentFile":
        """For a file that was open: a writer that has it mapped can change it and not its status.

        The stamp is inverted, so that the file counts as changed until it is hashed again.
        """
        return self._replace(stamp=~self.stamp)

    def is_provisional_for(self, stamp: int) -> bool:
        return self.stamp == ~stamp


class Record:
    """One sender at a time holds it. Only the thread that opened it may use it, but to read
    `finished`."""

    def __init__(self, path: Path) -> None:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._database = _open(path)
        except (OSError, sqlite3.Error) as error:
            reason = getattr(error, "strerror", None) or str(error)
            if getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_BUSY:
                reason = "another sender is using it (give this one its own --record)"
            raise ArgumentError(f"cannot keep the outbox's record in {path}: {reason}") from None
        rows = self._database.execute("SELECT * FROM numberings")
        stored = {role: Numbering(*fields) for role, *fields in rows}
        self.finished = stored.get("finished") or Numbering(secrets.token_hex(8), 0, 0, 0)
        """Of the last broadcast that was sent to its end."""
        self._begun = stored.get("begun", self.finished)
        self._store("finished", self.finished)

    def __len__(self) -> int:
        return int(self._database.execute("SELECT count(*) FROM sent").fetchone()[0])

    def begin(self) -> Numbering:
        """Durable before it is used, so that no number ever stands for two broadcasts."""
        self._begun = dataclasses.replace(
            self._begun,
            first=self.finished.number + 1,
            number=self._begun.number + 1,
            revision=max(self._begun.revision + 1, time.time_ns() // 1000),
        )
        self._store("begun", self._begun)
        return self._begun

    def finish(self, numbering: Numbering) -> None:
        """Makes the files that were noted before it durable too."""
        self._store("finished", numbering)
        self.finished = numbering

    def get(self, name: str) -> SentFile | None:
        query = "SELECT stamp, fingerprint FROM sent WHERE name = ?"
        row = self._database.execute(query, (os.fsencode(name),)).fetchone()
        return SentFile(*row) if row else None

    def note(self, name: str, sent: SentFile) -> None:
        self._database.execute("REPLACE INTO sent VALUES (?, ?, ?)", (os.fsencode(name), *sent))

    def forget(self, names: Iterable[str]) -> None:
        rows = ((os.fsencode(name),) for name in names)
        self._database.executemany("DELETE FROM sent WHERE name = ?", rows)

    def names(self) -> Iterator[str]:
        """It may be changed in between."""
        query, last = f"SELECT name FROM sent WHERE name > ? ORDER BY name LIMIT {_PAGE}", b""
        while page := self._database.execute(query, (last,)).fetchall():
            yield from (os.fsdecode(name) for (name,) in page)
            (last,) = page[-1]

    def commit(self) -> None:
        self._database.commit()

    def close(self) -> None:
        self._database.close()

    def _store(self, role: str, numbering: Numbering) -> None:
        row = role, *dataclasses.astuple(numbering)
        self._database.execute("REPLACE INTO numberings VALUES (?, ?, ?, ?, ?)", row)
        self.commit()


def default_path(folder: Path) -> Path:
    """Outside the folder, which may be read-only or removed, unless there is no other place."""
    name = f"outbox-{blake3(os.fsencode(folder)).hexdigest(8)}.sqlite"
    base = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    home = Path(os.environ.get("STATE_DIRECTORY", "").split(os.pathsep)[0] or f"{base}/fecstream")
    inside = folder / ".fecstream" / "outbox.sqlite"
    nearest = next(each for each in (home, *home.parents) if os.path.exists(each))
    is_usable = home.is_absolute() and nearest.is_dir() and os.access(nearest, os.W_OK)
    return home / name if is_usable and not inside.exists() else inside


def _open(path: Path) -> sqlite3.Connection:
    database = sqlite3.connect(path, timeout=1)
    try:
        database.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; COMMIT;")
        if not database.execute("SELECT 1 FROM sqlite_master").fetchone():
            database.executescript(_SCHEMA)
        if database.execute("PRAGMA application_id").fetchone() != (_APPLICATION,):
            raise sqlite3.DatabaseError("that file is something else")
        if database.execute("PRAGMA user_version").fetchone() != (_VERSION,):
            raise sqlite3.DatabaseError("it was written by a later version of fecstream")
        database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;")
    except BaseException:
        database.close()
        raise
    return database
