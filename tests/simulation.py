"""Cores driven in virtual time, as `Driver` drives them on a loop."""

import math

from fecstream import Address
from fecstream.net.pacer import Pacer
from fecstream.packets import Packets

NOWHERE = Address("192.0.2.1", 9000)


class VirtualDriver:
    """Jobs take no time, but those of the `stalled` lanes wait until the lane is taken out."""

    def __init__(self, core):
        self.core, self.events, self.stalled = core, [], set()
        self._pacer, self._waiting, self._paused_until = Pacer(), [], math.inf

    @property
    def deadline(self):
        return min(self.core.deadline, self._paused_until)

    def receive(self, packets, now, origin=NOWHERE):
        batch = packets if isinstance(packets, Packets) else Packets.of(packets)
        while len(batch):
            some, batch = batch[: self.core.batch_packets], batch[self.core.batch_packets :]
            self.core.receive(some, origin, now)
            self.settle(now)

    def advance(self, now):
        """Do all that is due, and yield each `Transmit` that may leave now."""
        core, pacer = self.core, self._pacer
        while True:
            self.settle(now)
            pacer.set_rate(core.rate, now)
            if (budget := pacer.budget(now)) and (transmit := core.poll_transmit(now, budget)):
                pacer.charge(transmit.packets.size, now)
                yield transmit
            elif now >= core.deadline:
                core.tick(now, is_drained=True)
            elif not core.jobs:
                self._paused_until = now + (pacer.delay(now) or math.inf)
                return self.settle(now)

    def settle(self, now):
        """Run the jobs and collect the events."""
        self.core.jobs.extendleft(reversed(self._waiting))
        self._waiting = []
        while (events := self.core.poll_events()) or self.core.jobs:
            if events:
                self.events += events
            elif (job := self.core.jobs.popleft()).lane in self.stalled:
                self._waiting.append(job)
            else:
                _run(job, now)


def _run(job, now):
    try:
        result = job.run()
    except OSError as error:
        if job.failed is None:
            raise
        job.failed(error, now)
    else:
        job.done(result, now)
