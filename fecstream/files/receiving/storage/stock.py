"""What a receiver already has of a new broadcast: whole files, and parts of earlier broadcasts."""

import contextlib
import os
from pathlib import Path
from typing import NamedTuple

from fecstream.errors import ArgumentError
from fecstream.files.manifest import Manifest
from fecstream.files.receiving.storage.placement import OutputFolder, Placement
from fecstream.files.receiving.storage.state import SavedState, idle_sessions
from fecstream.files.reports import ReceivedFile


class Stock(NamedTuple):
    present: dict[int, ReceivedFile]
    adopted: list[tuple[int, int]]
    """The broadcast's bytes that are now in its part files."""


def take_stock(out: OutputFolder, state: SavedState, manifest: Manifest, owed: list[int]) -> Stock:
    placement, present = Placement(out, manifest), {}
    for index in owed if not out.keeps_duplicates else ():
        found = None if out.stop.is_set() else placement.find(manifest.entries[index])
        if found and (found.status == "unchanged" or not out.overwrite):
            present[index] = found
    placement.sync()
    wanted = {
        manifest.entries[index].blake3: index
        for index in owed
        if index not in present and not os.path.lexists(state.part(index))
    }
    adopted = []
    for session in idle_sessions(out.path) if wanted else ():
        with contextlib.suppress(OSError, ArgumentError):  # in use again, or torn
            adopted += _adopt(SavedState(out.path, session), state, manifest, wanted)
    return Stock(present, adopted)


def _adopt(
    earlier: SavedState, state: SavedState, manifest: Manifest, wanted: dict[str | None, int]
) -> list[tuple[int, int]]:
    """Take over the parts of the `wanted` files, which are known by their hashes."""
    folder, adopted, is_superseded = earlier.claim(), [], False
    try:
        theirs, written = Manifest.decode(earlier.load_manifest() or b""), earlier.load_written()
        for old, entry in enumerate(theirs.entries):
            is_superseded |= entry.blake3 in wanted
            if entry.blake3 in wanted and os.path.isfile(earlier.part(old)):
                new = wanted.pop(entry.blake3)
                os.replace(earlier.part(old), state.part(new))
                shift = manifest.offsets[new] - theirs.offsets[old]
                size = min(entry.size, manifest.entries[new].size)
                for start, end in written.within(theirs.offsets[old], theirs.offsets[old] + size):
                    state.note_written(start + shift, end + shift)
                    adopted.append((start + shift, end + shift))
    finally:
        earlier.release(keep=not is_superseded or _has_parts(folder))
    return adopted


def _has_parts(folder: Path) -> bool:
    return any(folder.glob("*.part"))
