"""A batch of packets: the unit that moves between layers."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]
Integers = NDArray[np.int64]


@dataclass(slots=True)
class Packets:
    """Packet `i` is `data[starts[i] : starts[i] + lengths[i]]`.

    All three arrays are flat, contiguous and writable, so that each kernel compiles once.
    The methods avoid numpy's arithmetic, whose fixed cost would be most of a lone packet's latency.
    """

    data: Bytes
    starts: Integers
    lengths: Integers

    @classmethod
    def of(cls, packets: Sequence[bytes]) -> Self:
        """Copy `packets` into one batch, end to end."""
        lengths = list(map(len, packets))
        starts = [0, *itertools.accumulate(lengths)][:-1]
        data = np.frombuffer(bytearray().join(packets), np.uint8)
        return cls(data, np.array(starts, np.int64), np.array(lengths, np.int64))

    @property
    def size(self) -> int:
        """The bytes of all the packets."""
        lengths = self.lengths
        return sum(lengths.tolist()) if len(lengths) < 64 else int(np.add.reduce(lengths))

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, selection: slice | Integers | NDArray[np.bool_]) -> "Packets":
        """Some of the packets, sharing this batch's data. A slice must have no step."""
        return Packets(self.data, self.starts[selection], self.lengths[selection])

    def to_list(self) -> list[bytes]:
        """A copy of each packet."""
        data = self.data.data
        spans = zip(self.starts.tolist(), self.lengths.tolist(), strict=True)
        return [data[start : start + length].tobytes() for start, length in spans]
