"""Temporary space for the spans being sent: in memory while they are small, else under TMPDIR."""

import contextlib
import logging
import shutil
import tempfile
from collections.abc import Iterator

from fecstream.files.layout import Layout
from fecstream.files.plan import sender_disk
from fecstream.files.reports import TransferError
from fecstream.packets import Bytes

log = logging.getLogger(__name__)

IN_MEMORY = 24 * 2**20


class ScratchFile:
    """It has no name, so even a killed sender leaves nothing behind."""

    def __init__(self, in_memory: bool = True) -> None:
        self.size = 0
        self._memory_limit = IN_MEMORY * in_memory
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY, buffering=0)  # noqa: SIM115

    def append(self, data: memoryview) -> None:
        with _explained():
            if self.size + len(data) > self._memory_limit:
                self._file.rollover()
            self._file.seek(self.size)
            while data:
                written = self._file.write(data)
                self.size, data = self.size + written, data[written:]

    def read(self, offset: int, into: Bytes) -> None:
        with _explained():
            self._file.seek(offset)
            if self._file.readinto(into.data) < len(into):
                raise OSError(0, "a temporary file was cut short")

    def close(self) -> None:
        self._file.close()


def fit_to_disk(layout: Layout, size: int | None, copies_source: bool) -> Layout:
    """`layout`, with shorter spans if there is no room for them."""
    try:
        folder = tempfile.gettempdir()
        free = shutil.disk_usage(folder).free
    except OSError:
        folder, free = "the temporary folder", 0
    wanted, fitted = sender_disk(layout, size, copies_source), layout
    room = max(free * 9 // 10, IN_MEMORY)
    while sender_disk(fitted, size, copies_source) > room and fitted.span_blocks > 1:
        fitted = fitted.with_shorter_spans()
    if fitted is not layout:
        effect = "--outage costs more" if layout.config.outage else "shorter blackouts are survived"
        log.warning(
            "%s has %.0f MB free, and full spans need %.0f MB: with spans of %d blocks, %s",
            *(folder, free / 1e6, wanted / 1e6, fitted.span_blocks, effect),
        )
    return fitted


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise TransferError(f"cannot keep temporary data (set TMPDIR): {error.strerror}") from None
