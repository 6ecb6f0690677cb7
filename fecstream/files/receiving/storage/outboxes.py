"""What a receiver remembers of outboxes, across restarts.

OUT/.fecstream/outboxes-v1.json     the broadcasts of each that are accounted for
OUT/.fecstream/versions-v1.sqlite   the revision in which each name last arrived
"""

import contextlib
import errno
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from blake3 import blake3
from pydantic import TypeAdapter, ValidationError

from fecstream.files.manifest import Manifest
from fecstream.files.names import STATE_FOLDER, bytes_of
from fecstream.files.numbering import Numbering

MAX_VERSIONS = 1_000_000
_KNOWN, _VERSIONS = "outboxes-v1.json", "versions-v1.sqlite"
_SCHEMA = """
CREATE TABLE IF NOT EXISTS versions (
    arrival INTEGER PRIMARY KEY AUTOINCREMENT, name BLOB, outbox TEXT, revision INTEGER,
    UNIQUE (name, outbox)
);
CREATE TABLE IF NOT EXISTS forgotten (outbox TEXT PRIMARY KEY, revision INTEGER);
"""


@dataclass(frozen=True, slots=True)
class KnownOutbox:
    outbox: str
    latest: int
    revision: int
    is_quiet: bool
    accounted: list[tuple[int, int]]


_KNOWN_LIST = TypeAdapter(list[KnownOutbox])


def load_known(out: Path) -> list[KnownOutbox]:
    """If they are lost, the worst is a false report of missed broadcasts."""
    try:
        return _KNOWN_LIST.validate_json((out / STATE_FOLDER / _KNOWN).read_bytes())
    except (OSError, ValidationError):
        return []


def save_known(out: Path, known: list[KnownOutbox]) -> None:
    (folder := out / STATE_FOLDER).mkdir(exist_ok=True)
    if not folder.is_symlink():
        (draft := folder / f"{_KNOWN}.new").unlink(missing_ok=True)
        draft.write_bytes(_KNOWN_LIST.dump_json(known))
        draft.replace(folder / _KNOWN)


def find_superseded(out: Path, manifest: Manifest, indexes: list[int]) -> set[int]:
    """Those of which a later version has arrived. The others are noted as the latest.

    Call it before the files get their names, so that no crash leaves a name ahead of its note.
    """
    numbering, superseded = manifest.numbering, set[int]()
    if numbering is None or not indexes:
        return superseded
    with _versions(out / STATE_FOLDER / _VERSIONS) as database:
        for index in indexes:
            name = blake3(bytes_of(manifest.entries[index].local_name)).digest(16)
            if _is_superseded(database, name, numbering):
                superseded.add(index)
            else:
                row = name, numbering.outbox, numbering.revision
                database.execute("REPLACE INTO versions VALUES (NULL, ?, ?, ?)", row)
        _forget_oldest(database)
    return superseded


def _is_superseded(database: sqlite3.Connection, name: bytes, numbering: Numbering) -> bool:
    query = "SELECT outbox, revision FROM versions WHERE name = ? ORDER BY arrival"
    revisions: dict[str, int] = dict(database.execute(query, (name,)))
    if (revision := revisions.get(numbering.outbox)) is None:
        query = "SELECT 1 FROM forgotten WHERE outbox = ? AND revision > ?"
        return bool(database.execute(query, (numbering.outbox, numbering.revision)).fetchone())
    has_other_sent_since = next(reversed(revisions)) != numbering.outbox
    return numbering.revision < revision + has_other_sent_since


def _forget_oldest(database: sqlite3.Connection) -> None:
    """From then on, whatever is older than a forgotten version counts as superseded."""
    (newest,) = database.execute("SELECT coalesce(max(arrival), 0) FROM versions").fetchone()
    database.execute(
        "INSERT INTO forgotten SELECT outbox, revision FROM versions WHERE arrival <= ? "
        "ON CONFLICT (outbox) DO UPDATE SET revision = max(revision, excluded.revision)",
        (newest - MAX_VERSIONS,),
    )
    database.execute("DELETE FROM versions WHERE arrival <= ?", (newest - MAX_VERSIONS,))


@contextlib.contextmanager
def _versions(path: Path) -> Iterator[sqlite3.Connection]:
    """One transaction. It is opened each time, since the output folder may be moved."""
    try:
        with contextlib.closing(sqlite3.connect(path)) as database:
            database.executescript(_SCHEMA)
            with database:
                yield database
    except sqlite3.Error as error:
        raise OSError(errno.EIO, f"{path.name} cannot be used: {error}") from None
