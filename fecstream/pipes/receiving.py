"""The receiving end of a pipe: bytes in order, and an error for any that are missing."""

import asyncio
import contextlib
import logging
from dataclasses import dataclass
from time import monotonic

from fecstream.errors import FecError
from fecstream.pipes.descriptors import Descriptor
from fecstream.streams.events import Datagram, End, Event, Gap
from fecstream.streams.receiving.api import Receiver
from fecstream.streams.receiving.core import SENDER_TIMEOUT
from fecstream.wire.counters import Drop, advice_for

log = logging.getLogger(__name__)

_USUAL_SILENCE = 30.0
_LONGEST_LINE, _MOST_SENDERS = 2**18, 256
_LONGEST_WAIT, _MOST_WAITING = 1.0, 2**24  # seconds, bytes


@dataclass(frozen=True, slots=True)
class Policy:
    keeps_going: bool = False
    """Past gaps, as suits a log."""
    is_forever: bool = False
    """From one sender to the next."""
    timeout: float | None = None


class LineMerger:
    """Joins senders' bytes without mixing their lines. Its methods return what to write now.

    A lone sender's bytes pass at once, so its line may be unfinished in the output when a second
    sender comes, whose lines then wait a moment. Among several senders, only whole lines pass.
    """

    def __init__(self) -> None:
        self.deadline: float | None = None
        """When to call `release`, if lines are waiting."""
        self._partial: dict[int, bytes] = {}  # of each active sender, the longest silent first
        self._whole = bytearray()
        self._unfinished: int | None = None  # the sender in whose line the output stands

    def add(self, sender: int, data: bytes, now: float) -> bytes:
        output = b""
        if sender == self._unfinished:
            rest, newline, data = data.partition(b"\n")
            output, self._unfinished = rest + newline, None if newline else sender
        lines, newline, partial = (self._partial.pop(sender, b"") + data).rpartition(b"\n")
        self._whole += lines + newline
        self._partial[sender] = partial
        if len(self._partial) > 1 and len(partial) > _LONGEST_LINE:
            self._end_partial(sender)
        if len(self._partial) > _MOST_SENDERS:
            output += self.remove(next(iter(self._partial)), now)
        return output + self.release(now)

    def end_line(self, sender: int, now: float) -> bytes:
        """So that the halves of two lines do not pass for one."""
        is_mid_line = sender == self._unfinished or self._partial.get(sender)
        return self.add(sender, b"\n", now) if is_mid_line else b""

    def remove(self, sender: int, now: float) -> bytes:
        self._end_partial(sender)
        self._partial.pop(sender, None)
        return self.release(now)

    def flush(self, now: float) -> bytes:
        return b"".join(self.remove(sender, now) for sender in list(self._partial))

    def release(self, now: float) -> bytes:
        if self._whole and self._unfinished in self._partial:
            self.deadline = self.deadline or now + _LONGEST_WAIT
            if now < self.deadline and len(self._whole) <= _MOST_WAITING:
                return b""
        output, self._whole, self.deadline = bytes(self._whole), bytearray(), None
        unfinished = None
        if len(self._partial) == 1:
            ((sender, partial),) = self._partial.items()
            output += partial
            self._partial[sender], unfinished = b"", sender if partial else None
        if not output:
            return b""
        is_cut, self._unfinished = self._unfinished is not None, unfinished
        return b"\n" * is_cut + output

    def _end_partial(self, sender: int) -> None:
        if partial := self._partial.get(sender):
            self._whole += partial + b"\n"
            self._partial[sender] = b""


class PipeReceiver:
    def __init__(self, receiver: Receiver, policy: Policy) -> None:
        self.bytes_written = self.gaps = 0
        self._receiver, self._policy = receiver, policy
        self._sender: int | None = None
        self._lines = LineMerger()

    async def write_to(self, descriptor: int) -> None:
        """Returns only if it had every byte, from the first to a clean end."""
        with Descriptor(descriptor) as output:
            await (self._copy_all if self._policy.is_forever else self._copy_one)(output)
        if self.gaps:
            raise FecError(f"the output is incomplete: data is missing in {self.gaps} places")

    async def _copy_one(self, output: Descriptor) -> None:
        events, patience = self._receiver.events(), self._policy.timeout
        while True:
            try:
                async with asyncio.timeout(patience):
                    event = await anext(events)
            except TimeoutError:
                raise FecError(self._describe_silence()) from None
            patience = None
            self._check_is_whole(event)
            await self._write(output, self._take(event))
            if isinstance(event, End):
                if event.clean:
                    return
                patience = max(0, (self._policy.timeout or _USUAL_SILENCE) - SENDER_TIMEOUT)

    async def _copy_all(self, output: Descriptor) -> None:
        events, lines = self._receiver.events(), self._lines
        try:
            while True:
                try:
                    async with asyncio.timeout(lines.deadline and lines.deadline - monotonic()):
                        event = await anext(events)
                except TimeoutError:
                    await self._write(output, lines.release(monotonic()))
                    continue
                if isinstance(event, End) and not event.clean:
                    log.warning("a sender fell silent")
                await self._write(output, self._take(event))
        finally:
            with contextlib.suppress(FecError, TimeoutError):
                async with asyncio.timeout(_LONGEST_WAIT):
                    await self._write(output, lines.flush(monotonic()))

    async def _write(self, output: Descriptor, data: bytes) -> None:
        if data:
            await output.write(data)
            self.bytes_written += len(data)

    def _check_is_whole(self, event: Event) -> None:
        """That there is one sender, and that it was heard from its beginning."""
        if self._sender not in (None, event.sender):
            raise FecError(f"a second sender appeared after {self.bytes_written:,} bytes")
        is_first, self._sender = self._sender is None, event.sender
        if is_first and isinstance(event, End):
            self._note_gap("the stream ended before any of it arrived")
        elif is_first and isinstance(event, Datagram) and event.sequence:
            self._note_gap("the beginning was missed: start the receiver first")

    def _take(self, event: Event) -> bytes:
        """What to write for it."""
        if isinstance(event, Gap):
            self._note_gap(self._describe_gap())
            return self._lines.end_line(event.sender, monotonic())
        if isinstance(event, End):
            return self._lines.remove(event.sender, monotonic())
        return self._lines.add(event.sender, event.data, monotonic())

    def _note_gap(self, problem: str) -> None:
        if not (self._policy.keeps_going or self._policy.is_forever):
            raise FecError(problem)
        log.warning("%s", problem)
        self.gaps += 1

    def _describe_gap(self) -> str:
        stats = self._receiver.stats
        cause, cure = f"the link loses {stats.link_loss:.0%}", "a higher --loss"
        if stats.drops[Drop.SLOW_CONSUMER]:
            cause, cure = "the output is read too slowly", "a lower --rate"
        return (
            f"data was lost after {self.bytes_written:,} bytes; {cause}: "
            f"send with --feedback and no --latency, or with {cure}"
        )

    def _describe_silence(self) -> str:
        if self._sender is not None:
            return f"the sender fell silent after {self.bytes_written:,} bytes, with no clean end"
        hints = [f"; {advice}" for advice in advice_for(self._receiver.stats.drops)]
        return f"nothing arrived within {self._policy.timeout:g} s{''.join(hints[:1])}"
