"""Running a cipher over a batch of packets.

The cipher takes one packet to a call, as four buffers, and making those would cost half as much
again as the call. So packets are copied into a staging area, whose buffers are kept for as long as
batches come with the same lengths.
"""

import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from cryptography.exceptions import InvalidTag

from fecstream.packets import Integers, Packets
from fecstream.wire.kernels import CHECKSUM_SIZE, HEADER_SIZE, copy_spans

NONCE_SIZE = 12
_ROOM, _MOST_PACKETS, _MOST_LAYOUTS = 2**18, 256, 8


class Margins(NamedTuple):
    """The bytes of a packet that follow its body, before the cipher and after it."""

    input: int
    output: int


class _Layout(NamedTuple):
    lengths: bytes
    starts: Integers
    buffers: tuple[list[memoryview], ...]


class _StagingArea(threading.local):
    def __init__(self) -> None:
        self.inputs, self.outputs = np.empty(_ROOM, np.uint8), np.empty(_ROOM, np.uint8)
        self._layouts: dict[tuple[Margins, int], _Layout] = {}

    def layout(self, margins: Margins, lengths: Integers) -> _Layout:
        """One that begins with packets of these lengths."""
        name, wanted = (margins, lengths.item(0)), lengths.tobytes()
        if name not in self._layouts or not self._layouts[name].lengths.startswith(wanted):
            if len(self._layouts) >= _MOST_LAYOUTS:
                del self._layouts[next(iter(self._layouts))]
            ends = lengths.cumsum()
            starts = ends - lengths
            buffers = self._buffers(margins, [*zip(starts.tolist(), ends.tolist(), strict=True)])
            self._layouts[name] = _Layout(wanted, starts, buffers)
        return self._layouts[name]

    def _buffers(
        self, margins: Margins, spans: list[tuple[int, int]]
    ) -> tuple[list[memoryview], ...]:
        inputs, outputs = self.inputs.data, self.outputs.data
        return (
            [inputs[end - NONCE_SIZE : end] for _, end in spans],
            [inputs[start + HEADER_SIZE : end - margins.input] for start, end in spans],
            [inputs[start + CHECKSUM_SIZE : start + HEADER_SIZE] for start, _ in spans],
            [outputs[start : end - HEADER_SIZE - margins.output] for start, end in spans],
        )


_area = _StagingArea()


def apply(
    cipher: Callable[[Any, Any, Any, Any], object],
    margins: Margins,
    packets: Packets,
    results: Packets,
) -> list[int]:
    """Write each packet's new body into `results`. Returns the indexes of those not authentic.

    `cipher` gets the packet's last bytes as the nonce, its body, its header, and the output.
    """
    failures: list[int] = []
    step = min(_MOST_PACKETS, _ROOM // packets.lengths.item(packets.lengths.argmax()))
    for first in range(0, len(packets), step):
        some = slice(first, first + step)
        lengths = packets.lengths[some]
        _, starts, buffers = _area.layout(margins, lengths)
        copy_spans(_area.inputs, starts, packets.data, packets.starts[some], lengths)
        calls = map(cipher, *(each[: len(lengths)] for each in buffers))
        failures += _failures(calls, first)
        outputs = _area.outputs, starts[: len(lengths)], results.lengths[some]
        copy_spans(results.data, results.starts[some], *outputs)
    return failures


def _failures(calls: Iterator[object], first: int) -> Iterator[int]:
    done: list[object] = []
    while True:
        try:
            done += calls
            return
        except InvalidTag:
            yield first + len(done)
            done.append(None)
