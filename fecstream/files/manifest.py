"""The list of what a broadcast holds.

Its files, end to end and in this order, are one run of bytes, which is what the blocks carry.
"""

import base64
import bisect
import functools
import io
import itertools
import zlib
from dataclasses import dataclass
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, TypeAdapter, ValidationError

from fecstream.errors import ArgumentError
from fecstream.files.config import MAX_OUTAGE
from fecstream.files.names import MAX_NAME, bytes_of, check_name, folded
from fecstream.files.numbering import Numbering
from fecstream.settings import first_problem
from fecstream.wire.header import MAX_PACKET_SIZE

OPENING, CLOSING = 0, 1
"""The manifest's block numbers. Only a pipe has a closing one, with its size and hash."""

MAX_TOTAL_SIZE = 2**52
MAX_WEIGHT = 96 * 2**20
"""The limit on a manifest's text plus `_ENTRY_WEIGHT` an entry: about 200,000 files."""
_ENTRY_WEIGHT = 320
_MAX_LINE = 8 * MAX_NAME
_HASH_OF_NO_FILE = "0" * 64


def raw_name_of(local_name: str) -> str:
    return base64.b64encode(bytes_of(local_name)).decode()


def _local_name_of(raw_name: str) -> str:
    return base64.b64decode(raw_name, validate=True).decode(errors="surrogateescape")


def _check_raw_name(raw_name: str) -> str:
    check_name(_local_name_of(raw_name))
    return raw_name


@dataclass(frozen=True, slots=True)
class Entry:
    name: Annotated[str, AfterValidator(check_name)]
    kind: Literal["file", "folder", "pipe"] = "file"
    size: Annotated[int, Field(ge=0, le=MAX_TOTAL_SIZE)] = 0
    mtime_ns: Annotated[int, Field(gt=-(2**63), lt=2**63)] = 0
    executable: bool = False
    blake3: Annotated[str, Field(pattern="^[0-9a-f]{64}$")] | None = None
    raw_name: Annotated[str, AfterValidator(_check_raw_name)] | None = None
    """In base64, the bytes of a name that is not UTF-8. `name` is then a stand-in."""
    error: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    """Why the sender could not read it."""

    @classmethod
    def unreadable(cls, name: str, error: str) -> Self:
        """Its hash makes it missing even at a receiver that does not know `error`."""
        return cls(name, blake3=_HASH_OF_NO_FILE, error=error[:200])

    @property
    def local_name(self) -> str:
        """As Python spells it for the file system."""
        return _local_name_of(self.raw_name) if self.raw_name else self.name


@dataclass(frozen=True, slots=True)
class _Heading:
    version: Literal[1]
    symbol_size: Annotated[int, Field(ge=1, le=MAX_PACKET_SIZE)]
    outage: Annotated[float, Field(ge=0, le=MAX_OUTAGE)] = 0.0
    feedback: bool = False
    numbering: Numbering | None = None


_ENTRY, _HEADING = TypeAdapter(Entry), TypeAdapter(_Heading)


class Manifest:
    def __init__(self, entries: list[Entry], symbol_size: int, outage: float = 0.0) -> None:
        self.entries, self.symbol_size = entries, symbol_size
        self.outage = outage
        """The blackout that the sender has planned for, and that a receiver should sit out."""
        self.asks_for_feedback = False
        self.numbering: Numbering | None = None
        """Set if it comes from an outbox."""
        self.is_open = any(entry.kind == "pipe" for entry in entries)
        """Is this a pipe that has not ended?"""
        sizes = [MAX_TOTAL_SIZE] if self.is_open else [entry.size for entry in entries]
        self.offsets = [0, *itertools.accumulate(sizes)]
        """Where each entry's bytes begin; the last is where all end."""

    @property
    def size(self) -> int:
        return self.offsets[-1]

    @functools.cached_property
    def by_folded_name(self) -> dict[str, list[Entry]]:
        """The entries that a disk might take for one."""
        groups: dict[str, list[Entry]] = {}
        for entry in self.entries:
            groups.setdefault(folded(entry.local_name), []).append(entry)
        return groups

    @functools.cached_property
    def hashes(self) -> frozenset[str]:
        return frozenset(entry.blake3 for entry in self.entries if entry.blake3 and entry.size)

    def entries_within(self, start: int, end: int) -> range:
        """The indexes of the entries that the bytes `start:end` fall in."""
        first = bisect.bisect_right(self.offsets, start) - 1
        return range(first, bisect.bisect_left(self.offsets, min(end, self.size)))

    def closes(self, opening: "Manifest") -> bool:
        """Could this be the end of the pipe that `opening` announced?"""
        names = [(entry.name, entry.kind) for entry in self.entries]
        is_same_file = names == [(opening.entries[0].name, "file")]
        return is_same_file and self.symbol_size == opening.symbol_size

    def encode(self) -> bytes:
        lines = [
            _HEADING.dump_json(
                _Heading(1, self.symbol_size, self.outage, self.asks_for_feedback, self.numbering),
                exclude_defaults=True,
            )
        ]
        lines += [_ENTRY.dump_json(entry, exclude_defaults=True) for entry in self.entries]
        text = b"\n".join(lines)
        if len(text) + _ENTRY_WEIGHT * len(lines) > MAX_WEIGHT:
            raise ArgumentError(
                f"{len(self.entries)} files and folders are too many for one broadcast: "
                "send them in parts, or pipe them through tar"
            )
        return zlib.compress(text)

    @classmethod
    def decode(cls, data: bytes) -> Self:
        """Parse untrusted bytes, which may end in padding. Raises `ArgumentError`."""
        weigh(data)
        reader = io.BytesIO(zlib.decompressobj().decompress(data))
        try:
            heading = _HEADING.validate_json(reader.readline(_MAX_LINE), strict=True)
            lines = iter(lambda: reader.readline(_MAX_LINE), b"")
            entries = [_ENTRY.validate_json(line, strict=True) for line in lines]
        except ValidationError as error:
            raise ArgumentError(": ".join(filter(None, first_problem(error)))) from None
        _check_together(entries)
        manifest = cls(entries, heading.symbol_size, heading.outage)
        manifest.asks_for_feedback, manifest.numbering = heading.feedback, heading.numbering
        return manifest


def weigh(data: bytes) -> int:
    """Roughly the memory that a manifest would take, found without taking it."""
    inflater, weight = zlib.decompressobj(), _ENTRY_WEIGHT
    try:
        while not inflater.eof and (text := inflater.decompress(data, 2**20)):
            data = inflater.unconsumed_tail
            weight += len(text) + _ENTRY_WEIGHT * text.count(b"\n")
            if weight > MAX_WEIGHT:
                raise ArgumentError("it is too large")
    except zlib.error as error:
        raise ArgumentError(str(error)) from None
    if not inflater.eof:
        raise ArgumentError("it is cut short")
    return weight


def _check_together(entries: list[Entry]) -> None:
    names = len({each.name for each in entries}), len({each.local_name for each in entries})
    if not entries or min(names) < len(entries):
        raise ArgumentError("it has no entries, or two with one name")
    if sum(entry.size for entry in entries) > MAX_TOTAL_SIZE:
        raise ArgumentError("its files are too large")
    for entry in entries:
        is_file = entry.kind == "file"
        if is_file != (entry.blake3 is not None) or (entry.size and not is_file):
            raise ArgumentError("files, and files alone, have a size and a hash")
        if entry.kind == "pipe" and len(entries) > 1:
            raise ArgumentError("a pipe travels alone")
