"""The packets that end a broadcast, so that a receiver that lacks something fails at once."""

import math

from fecstream.packets import Packets
from fecstream.wire.header import CUT_SHORT, Header, Kind
from fecstream.wire.packer import Packer

SHORTEST_ENDING = 0.2


class Ending:
    """`copies` of them, spread evenly over `seconds`."""

    def __init__(self, packer: Packer, copies: int, seconds: float, is_cut_short: bool, now: float):
        self.began = self.due = now
        """`due` is infinite once all have left."""
        self._packer, self._copies, self._sent = packer, copies, 0
        self._pause = seconds / (copies - 1)
        self._body = Packets.of([CUT_SHORT * is_cut_short])

    @property
    def is_over(self) -> bool:
        return self._sent == self._copies

    def hurry(self) -> None:
        self._pause = min(self._pause, SHORTEST_ENDING / self._copies)
        self.due = math.inf if self.is_over else min(self.due, self.began)

    def poll(self, now: float) -> Packets | None:
        if now < self.due:
            return None
        header = Header(Kind.BROADCAST_END, self._packer.session, 0)
        packets = self._packer.pack(header, self._sent, self._body)
        self._sent += 1
        self.due = math.inf if self.is_over else now + self._pause
        return packets
