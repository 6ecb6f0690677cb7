"""What a broadcast carries, as its schedule sees it: one run of bytes, cut into spans."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from fecstream.files.layout import Layout
from fecstream.files.manifest import Manifest
from fecstream.files.sending.input.tree import Tree
from fecstream.packets import Bytes


class Extent(NamedTuple):
    """The source of one span."""

    position: int
    sizes: list[int]
    """The k of each block."""
    closing: Manifest | None = None
    """With a pipe's last span: its size and hash."""


class Content(Protocol):
    def extents(self) -> Iterator[Extent | None]:
        """Those of one pass. None means that the next is not there yet."""

    def read(self, offset: int, into: Bytes) -> None:
        """Fill `into` from `offset` on, with zeros after the end."""

    def may_read_twice(self, start: int, end: int) -> bool:
        """Would a change between two readings of these bytes harm only the file that changed?"""

    def release(self, end: int) -> None:
        """This pass needs no more of the bytes before `end`."""


class TreeContent:
    def __init__(self, tree: Tree, layout: Layout) -> None:
        self._tree, self._layout = tree, layout

    def extents(self) -> Iterator[Extent]:
        position = 0
        for sizes in self._layout.spans(self._tree.manifest.size):
            yield Extent(position, sizes)
            position += sum(sizes)

    def read(self, offset: int, into: Bytes) -> None:
        self._tree.read(offset, into)

    def may_read_twice(self, start: int, end: int) -> bool:
        return len(self._tree.manifest.entries_within(start, end)) <= 1

    def release(self, end: int) -> None:
        self._tree.release(end)
