"""Files that wait for their turn. They are kept in a temporary database, so memory stays flat."""

import os
import sqlite3
from typing import NamedTuple

_FIRST_RETRY, _LONGEST_RETRY = 1.0, 300.0
_SCHEMA = """
PRAGMA journal_mode = OFF;
CREATE TABLE waiting (
    name BLOB PRIMARY KEY, stamp INTEGER, changed REAL, failures INTEGER, due REAL, lot INTEGER
) WITHOUT ROWID;
CREATE INDEX by_turn ON waiting (due, lot);
"""


class Waiting(NamedTuple):
    name: str
    stamp: int
    changed: float
    """When it was first seen with this stamp."""
    failures: int


class FileBacklog:
    """A file that changes starts afresh. Files of different lots are never taken together."""

    def __init__(self) -> None:
        self._database = sqlite3.connect("", isolation_level=None)
        self._database.executescript(_SCHEMA)
        self._lots = 0

    def __len__(self) -> int:
        return int(self._database.execute("SELECT count(*) FROM waiting").fetchone()[0])

    def add(self, name: str, stamp: int, now: float, delay: float) -> None:
        self._database.execute(
            "INSERT INTO waiting VALUES (?, ?, ?, 0, ?, 0) ON CONFLICT (name) DO UPDATE "
            "SET stamp = excluded.stamp, changed = excluded.changed, due = excluded.due, "
            "failures = 0, lot = 0 WHERE stamp != excluded.stamp",
            (os.fsencode(name), stamp, now, now + delay),
        )

    def remove(self, file: Waiting) -> None:
        """Unless it has changed since, which holds for the methods below too."""
        self._change("DELETE FROM waiting", file)

    def postpone(self, file: Waiting, until: float) -> None:
        self._change("UPDATE waiting SET due = ?", file, until)

    def retry_later(self, file: Waiting, now: float) -> None:
        delay = min(_FIRST_RETRY * 2 ** min(file.failures, 16), _LONGEST_RETRY)
        self._change("UPDATE waiting SET due = ?, failures = failures + 1", file, now + delay)

    def set_apart(self, files: list[Waiting], now: float) -> None:
        self._lots += 1
        for file in files:
            self._change("UPDATE waiting SET due = ?, lot = ?", file, now, self._lots)

    def earliest(self, after: float = float("-inf")) -> float:
        """When the next is due."""
        query = "SELECT min(due) FROM waiting WHERE due > ?"
        (due,) = self._database.execute(query, (after,)).fetchone()
        return float("inf") if due is None else float(due)

    def due(self, now: float, most: int) -> list[Waiting]:
        """Of the lot that has waited longest."""
        rows = self._database.execute(
            "SELECT name, stamp, changed, failures FROM waiting WHERE due <= ? "
            "AND lot = (SELECT lot FROM waiting ORDER BY due LIMIT 1) ORDER BY due LIMIT ?",
            (now, most),
        )
        return [Waiting(os.fsdecode(name), *rest) for name, *rest in rows]

    def close(self) -> None:
        self._database.close()

    def _change(self, statement: str, file: Waiting, *values: float) -> None:
        where = os.fsencode(file.name), file.stamp
        self._database.execute(f"{statement} WHERE name = ? AND stamp = ?", (*values, *where))
