"""What a one-way broadcast sends, in order. Taking an item reads and encodes, so it is a job."""

import contextlib
import itertools
import threading
from collections.abc import Generator, Iterator
from typing import NamedTuple

from fecstream.errors import ClosedError
from fecstream.files.layout import Layout, Span
from fecstream.files.manifest import CLOSING
from fecstream.files.sending.input.content import Content
from fecstream.files.sending.manifest import ManifestFountain, SymbolRun
from fecstream.files.sending.span import EncodedSpan

_BATCH_BYTES = 2**22
_INPUT_POLL = 0.01


class SpanBegins(NamedTuple):
    span: Span
    pass_number: int
    manifest: ManifestFountain | None
    """Set if the span must carry it whole: the first of a pass, and the last of a pipe."""


Item = SpanBegins | list[SymbolRun]
_Ready = tuple[SpanBegins, EncodedSpan]


class Schedule:
    """While one span is sent, the next is encoded in step with it."""

    def __init__(
        self, content: Content, manifest: ManifestFountain, layout: Layout, stop: threading.Event
    ) -> None:
        self._content, self._manifest, self._layout, self._stop = content, manifest, layout, stop

    def items(self) -> Generator[Item, None, None]:
        with contextlib.closing(self._encode_spans()) as steps:
            ready = self._await_span(steps)
            while ready:
                (begins, encoded), ready, lead = ready, None, 0
                with contextlib.closing(encoded):
                    yield begins
                    for batch, size in _batches(encoded.runs()):
                        yield batch
                        lead -= size
                        if lead < 0 and not ready:
                            if isinstance(step := next(steps, None), tuple):
                                ready = step
                            elif step:
                                lead += step * 7 // 8  # so as to be done a little early
                ready = ready or self._await_span(steps)

    def _await_span(self, steps: Iterator[_Ready | int | None]) -> _Ready | None:
        for step in steps:
            if isinstance(step, tuple):
                return step
            if self._stop.wait(_INPUT_POLL if step is None else 0):
                raise ClosedError("the transfer was stopped")
        return None

    def _encode_spans(self) -> Generator[_Ready | int | None, None, None]:
        """Yields the bytes of each block, then their span. None while there is no input."""
        layout, manifest, session = self._layout, self._manifest, self._manifest.session
        config = layout.config
        for number in itertools.count() if config.loop else range(config.passes):
            for extent in self._content.extents():
                if extent is None:
                    yield None
                    continue
                if extent.closing and manifest.manifest.is_open:
                    manifest = ManifestFountain(extent.closing, CLOSING, session, layout)
                carried = manifest if extent.closing or not extent.position else None
                woven = self._manifest.copy_size if carried else 0  # the same in every pass
                span = layout.span(extent.position, extent.sizes, woven)
                encoded = EncodedSpan(span, number, self._content, layout, session)
                try:
                    yield from encoded.encode()
                    yield SpanBegins(span, number, carried), encoded
                except BaseException:
                    encoded.close()
                    raise


def _batches(runs: Iterator[SymbolRun]) -> Iterator[tuple[list[SymbolRun], int]]:
    batch, size = [], 0
    for run in runs:
        batch.append(run)
        size += run.rows.size
        if size >= _BATCH_BYTES:
            yield batch, size
            batch, size = [], 0
    if batch:
        yield batch, size
