"""The receiving end of a pipe: bytes in order, and an error for any that are missing."""

import asyncio
import logging
from dataclasses import dataclass

from fecstream.errors import FecError
from fecstream.pipes.descriptors import Descriptor
from fecstream.streams.events import Datagram, End, Event, Gap
from fecstream.streams.receiving.api import Receiver
from fecstream.streams.receiving.core import SENDER_TIMEOUT
from fecstream.wire.counters import ADVICE, Drop

log = logging.getLogger(__name__)

_USUAL_SILENCE = 30.0


@dataclass(frozen=True, slots=True)
class Policy:
    keeps_going: bool = False
    """Past gaps, as suits a log."""
    is_forever: bool = False
    """From one sender to the next."""
    timeout: float | None = None


class PipeReceiver:
    def __init__(self, receiver: Receiver, policy: Policy) -> None:
        self.bytes_written = self.gaps = 0
        self._receiver, self._policy = receiver, policy
        self._sender: int | None = None
        self._is_mid_line = False

    async def write_to(self, descriptor: int) -> None:
        """Returns only if it had every byte, from the first to a clean end."""
        events, patience = self._receiver.events(), self._policy.timeout
        with Descriptor(descriptor) as output:
            while True:
                try:
                    async with asyncio.timeout(None if self._policy.is_forever else patience):
                        event = await anext(events)
                except TimeoutError:
                    raise FecError(self._describe_silence()) from None
                patience = None
                if data := self._take(event):
                    await output.write(data)
                    self.bytes_written += len(data)
                if isinstance(event, End) and not self._policy.is_forever:
                    if event.clean:
                        break
                    patience = max(0, (self._policy.timeout or _USUAL_SILENCE) - SENDER_TIMEOUT)
        if self.gaps:
            raise FecError(f"the output is incomplete: data is missing in {self.gaps} places")

    def _take(self, event: Event) -> bytes:
        """What to write for it."""
        is_first, before = event.sender != self._sender, b""
        if is_first and self._policy.is_forever:
            before = self._end_line()
        elif is_first and self._sender is not None:
            raise FecError(f"a second sender appeared after {self.bytes_written:,} bytes")
        is_news = self._sender is None or (is_first and isinstance(event, Datagram))
        self._sender = event.sender
        if isinstance(event, Gap):
            return before + self._note_gap(self._describe_gap())
        if isinstance(event, End):
            if not event.clean and self._policy.is_forever:
                log.warning("a sender fell silent")
            missed_all = is_news and not self._policy.is_forever
            return (
                self._note_gap("the stream ended before any of it arrived")
                if missed_all
                else before
            )
        if is_news and event.sequence and not self._policy.is_forever:
            before = self._note_gap("the beginning was missed: start the receiver first")
        self._is_mid_line = not event.data.endswith(b"\n") if event.data else self._is_mid_line
        return before + event.data

    def _note_gap(self, problem: str) -> bytes:
        if not (self._policy.keeps_going or self._policy.is_forever):
            raise FecError(problem)
        log.warning("%s", problem)
        self.gaps += 1
        return self._end_line()

    def _end_line(self) -> bytes:
        """So that the halves of two lines do not pass for one."""
        was_mid_line, self._is_mid_line = self._is_mid_line, False
        return b"\n" * was_mid_line

    def _describe_gap(self) -> str:
        stats = self._receiver.stats
        cure = f"the link loses {stats.link_loss:.0%}: send with --feedback, or a higher --loss"
        if stats.drops[Drop.SLOW_CONSUMER]:
            cure = "the output is read too slowly: send with --feedback, or a lower --rate"
        return f"data was lost after {self.bytes_written:,} bytes; {cure}"

    def _describe_silence(self) -> str:
        if self._sender is not None:
            return f"the sender fell silent after {self.bytes_written:,} bytes, with no clean end"
        drops = self._receiver.stats.drops.most_common()
        hints = [f"; {ADVICE[reason]}" for reason, _ in drops if reason in ADVICE]
        return f"nothing arrived within {self._policy.timeout:g} s{''.join(hints[:1])}"
