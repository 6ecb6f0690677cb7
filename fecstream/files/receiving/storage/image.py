"""A broadcast of one file, written in place onto a device.

Any k symbols of a block take just the room of the block. So they wait on the device, where the
block will be, and the folder keeps only their ids and the few symbols beyond k.
"""

import contextlib
import errno
import threading

import numpy as np

from fecstream.errors import ArgumentError
from fecstream.files.manifest import Manifest
from fecstream.files.ranges import Ranges
from fecstream.files.receiving.records import Records, record_type
from fecstream.files.receiving.storage.device import Device
from fecstream.files.receiving.storage.parts import Slice
from fecstream.files.receiving.storage.spool import Spool
from fecstream.files.receiving.storage.state import SavedState, idle_sessions
from fecstream.files.receiving.storage.stock import Stock
from fecstream.files.receiving.storage.store import BroadcastStore, Outcome, OutputFolder
from fecstream.files.reports import MissingFile, ReceivedFile
from fecstream.packets import Bytes
from fecstream.wire.decoding import BlockShape

_SHAPE_SIZE = 8


def open_store(out: OutputFolder, session: int) -> BroadcastStore:
    return ImageStore(out, session, out.device) if out.device else BroadcastStore(out, session)


class Image:
    """The image's part of the device. Symbols never land on bytes that are finished."""

    def __init__(self, device: Device) -> None:
        self.device, self.size = device, 0
        self._finished, self._is_writable = Ranges(), False
        self._lock = threading.Lock()

    def open(self, finished: Ranges) -> None:
        with self._lock:
            self._finished, self._is_writable = Ranges(), True
            for start, end in finished:
                self._finished.add(start, end)

    def freeze(self) -> None:
        """So that what is verified stays as it is."""
        with self._lock:
            self._is_writable = False

    def is_vacant(self, start: int, end: int) -> bool:
        with self._lock:
            return self._is_vacant(start, end)

    def write_symbols(self, start: int, symbols: Bytes) -> None:
        with self._lock:
            if self._is_vacant(start, start + symbols.size):
                self.device.write(start, _flat(symbols))

    def write_block(self, start: int, end: int, source: Bytes) -> None:
        """Zeros too, since a device has no holes."""
        with self._lock:
            self._finished.add(start, end)
            if self._is_writable:
                self.device.write(start, _flat(source)[: end - start])

    def _is_vacant(self, start: int, end: int) -> bool:
        return self._is_writable and not any(self._finished.within(start, end))


class InPlaceSpool(Spool):
    """`P.ids` has a block's shape and the ids of its symbols on the device; `P.block` the rest.

    A block that began before the device could be written to stays in the folder altogether.
    """

    def __init__(self, state: SavedState, image: Image) -> None:
        super().__init__(state)
        self._image = image

    def append(self, position: int, shape: BlockShape, after: int, chunks: list[Records]) -> None:
        size, path = shape.symbol_size, self._state.claim() / f"{position}.ids"
        slots = min(shape.k, self._image.size // size - position)
        if not after:
            self.discard(position)
            if slots > 0 and self._image.is_vacant(position * size, (position + slots) * size):
                path.write_bytes(np.array(shape, "<u2").tobytes())
        placed = len(self._ids(position))
        records = np.concatenate([chunk.view(np.uint8) for chunk in chunks]).view(record_type(size))
        if path.exists() and placed == after < slots:
            head, records = records[: slots - placed], records[slots - placed :]
            self._image.write_symbols((position + placed) * size, head["symbol"])
            with path.open("r+b") as file:
                file.seek(_SHAPE_SIZE + 4 * placed)
                file.write(head["id"].tobytes())
            placed = after = placed + len(head)
        if len(records):
            super().append(position, shape, after - placed, [records])

    def load(self, position: int, into: Records) -> None:
        ids, size = self._ids(position)[: len(into)], into["symbol"].shape[1]
        data = self._image.device.read(position * size, len(ids) * size)
        into["id"][: len(ids)] = ids
        symbols = np.frombuffer(data.ljust(len(ids) * size, b"\0"), np.uint8)
        into["symbol"][: len(ids)] = symbols.reshape(-1, size)
        if len(ids) < len(into):
            super().load(position, into[len(ids) :])

    def discard(self, position: int) -> None:
        super().discard(position)
        (self._state.folder / f"{position}.ids").unlink(missing_ok=True)

    def find_blocks(self) -> dict[int, tuple[BlockShape, int]]:
        found = super().find_blocks()
        for path in self._state.folder.glob("*.ids"):
            with contextlib.suppress(ValueError, TypeError):  # torn
                position = int(path.stem)
                shape = BlockShape(*np.fromfile(path, "<u2", 4).tolist())
                _, in_folder = found.get(position, (shape, 0))
                if shape.k and shape.symbol_size and (placed := len(self._ids(position))):
                    found[position] = shape, placed + in_folder
        return found

    def _ids(self, position: int) -> np.ndarray[tuple[int], np.dtype[np.uint32]]:
        data = b""
        with contextlib.suppress(FileNotFoundError):
            data = (self._state.folder / f"{position}.ids").read_bytes()[_SHAPE_SIZE:]
        return np.frombuffer(data, np.dtype(np.uint32).newbyteorder("<"), len(data) // 4)


class ImageStore(BroadcastStore):
    """The receiver lets one broadcast at a time begin."""

    def __init__(self, out: OutputFolder, session: int, device: Device) -> None:
        super().__init__(out, session)
        self._device, self._image = device, Image(device)
        self.spool = InPlaceSpool(self._state, self._image)

    def begin(self, manifest: Manifest, data: bytes, takes_stock: bool) -> Ranges:
        if reason := self._objection(manifest):
            raise OSError(errno.EINVAL, reason)
        self._state.save_manifest(data)
        self._image.size = manifest.size
        self._take_over(manifest)
        written = self._state.load_written()
        self._device.is_touched |= bool(written)
        if not takes_stock:
            self._image.open(written)
        return written

    def take_stock(self, manifest: Manifest, owed: list[int], held_bytes: int) -> Stock:
        if owed and not held_bytes and self._verify(manifest):
            return Stock({0: self._result(manifest, is_new=False)}, [])
        self._image.open(self._state.load_written())
        return Stock({}, [])

    def write(self, source: Bytes, span: tuple[int, int], slices: list[Slice]) -> None:
        if slices:
            self.spool.discard(span[0] // source.shape[1])  # its symbols are about to be replaced
            self._image.write_block(*span, source)
            self._state.note_written(*span)

    def finish(self, manifest: Manifest, indexes: list[int]) -> dict[int, Outcome]:
        self._image.freeze()
        if self._verify(manifest):
            return {0: self._result(manifest, is_new=True)}
        self._state.forget_written()
        self._image.open(Ranges())
        return {0: None}

    def make_folders(self, manifest: Manifest) -> list[MissingFile]:
        return []

    def _objection(self, manifest: Manifest) -> str | None:
        if self._device.is_verified:
            return "it has received its image already"
        if manifest.is_open:
            return "a pipe might not fit: send a file or a device, or the pipe with --feedback"
        if [entry.kind for entry in manifest.entries] != ["file"]:
            return "a device takes one file, and this broadcast has a folder or several"
        if manifest.size > self._device.size:
            return (
                f"it is too small: {self._device.size:,} bytes, for an image of {manifest.size:,}"
            )
        return None

    def _take_over(self, manifest: Manifest) -> None:
        """What earlier broadcasts of this image wrote still counts. All else is overwritten."""
        for session in idle_sessions(self._out.path):
            earlier = SavedState(self._out.path, session)
            with contextlib.suppress(OSError, ArgumentError):  # in use again, or torn
                earlier.claim()
                theirs = Manifest.decode(earlier.load_manifest() or b"")
                if (theirs.hashes, theirs.size) == (manifest.hashes, manifest.size):
                    for start, end in earlier.load_written():
                        self._state.note_written(start, end)
            earlier.release(keep=False)

    def _verify(self, manifest: Manifest) -> bool:
        digest = self._device.read_back(manifest.size, self._out.stop)
        self._device.is_verified = digest == manifest.entries[0].blake3
        return self._device.is_verified

    def _result(self, manifest: Manifest, is_new: bool) -> ReceivedFile:
        entry, path = manifest.entries[0], self._device.path
        digest = str(entry.blake3)
        return ReceivedFile(
            entry.name, path, entry.size, digest, "written" if is_new else "unchanged"
        )


def _flat(rows: Bytes) -> memoryview:
    return np.ascontiguousarray(rows).reshape(-1).data
