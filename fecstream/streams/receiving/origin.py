"""Where a sender is, and when it was last heard."""

from fecstream.streams.format import RESENT
from fecstream.values import Address
from fecstream.wire.admission import Checkpoint
from fecstream.wire.header import Kind, Run


class Origin:
    """Follows only fresh packets: those that reach beyond all of their sort. No replay does."""

    def __init__(self, start: Checkpoint) -> None:
        self.address: Address | None = None
        self.heard_at: float | None = None
        self.marks = start.marks
        """Any later mark's number and age add up to this much at least."""
        self._block = start.position
        self._reach: dict[tuple[Kind, bool], tuple[int, int]] = {}

    def note(self, run: Run, address: Address, now: float) -> None:
        if self._advance(run):
            self.address, self.heard_at = address, now

    def _advance(self, run: Run) -> bool:
        header, last_id = run.header, run.ids.item(-1)
        is_resent = header.kind is Kind.LIVE_FRAME and header.seed & RESENT
        if header.block < self._block or is_resent:
            return False
        self._block = header.block
        if header.kind is Kind.STREAM_MARK:
            before, self.marks = self.marks, max(self.marks, last_id + header.age + 1)
            return self.marks > before
        sort, reach = (header.kind, header.k > 0), (header.block, last_id)
        furthest = self._reach.get(sort, (-1, 0))
        self._reach[sort] = max(furthest, reach)
        return reach > furthest
