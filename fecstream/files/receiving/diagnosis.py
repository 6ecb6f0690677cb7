"""Why a broadcast failed, and the cheapest setting that would have carried it."""

import math
from collections import Counter
from typing import NamedTuple

from fecstream.files.config import MAX_OUTAGE, SendFilesConfig
from fecstream.files.plan import plan
from fecstream.files.receiving.meter import LONG_GAP, LossMeter
from fecstream.wire.counters import Drop
from fecstream.wire.decoding import BlockShape
from fecstream.wire.header import MAX_PACKET_SIZE, MIN_PACKET_SIZE
from fecstream.wire.kernels import HEADER_SIZE
from fecstream.wire.protection import MAX_LOSS

_SLOWEST_RATE = 1000


class Shortfall(NamedTuple):
    """What a receiver lacks."""

    unfinished: list[tuple[BlockShape, int]]
    """Each with the count of its symbols."""
    size: int
    """Of the whole broadcast, if that is known, or else of as much as was heard of."""
    has_holes: bool
    """Was some block never heard?"""
    was_all_sent: bool
    was_cut_short: bool


def explain(meter: LossMeter, lack: Shortfall, drops: Counter[Drop], has_feedback: bool) -> str:
    """`drops` are this machine's own, during the broadcast."""
    notes = []
    if not lack.was_all_sent:
        notes.append(f"the sender {'stopped early' if lack.was_cut_short else 'fell silent'}")
    if drops[Drop.SPOOL_LIMIT]:
        notes.append(f"{drops[Drop.SPOOL_LIMIT]} packets found the spool full: raise --spool-limit")
    elif has_feedback:
        notes.append("sending again will bring only what is missing")
    elif meter.shape:
        notes.append(_advise(meter, meter.shape, lack))
    elif not lack.was_cut_short:
        notes.append("no data arrived: send with --outage, --passes 2 or --loop")
    if overruns := drops[Drop.KERNEL] + drops[Drop.RECEIVER_BEHIND]:
        notes.append(f"{overruns} packets were dropped on this machine: try a lower --rate")
    return "; ".join(notes)


def _advise(meter: LossMeter, shape: BlockShape, lack: Shortfall) -> str:
    measured = f"measured loss {meter.loss:.0%}" + " in bursts" * meter.is_bursty
    bears_it = all((1 - meter.loss) * (s.k + s.repair) >= s.k for s, _ in lack.unfinished)
    if bears_it and not lack.was_all_sent:  # the protection was enough, as far as the sender got
        hint = "; if a blackout took the rest, send with an --outage that covers it"
        return measured + hint * (not lack.was_cut_short)
    if blackout := _blackout_seconds(meter, shape, lack):
        measured = f"measured loss {meter.scattered_loss:.0%} and a blackout of {blackout:.2g} s"
    loss = _loss_to_survive(meter, lack, blackout)
    settings = [] if lack.has_holes and lack.was_all_sent else [_Setting(loss, 0)]
    if blackout:
        scattered = math.ceil(100 * meter.scattered_loss + 0.5)
        settings.append(_Setting(scattered, _rounded_up(1.03 * blackout)))
    if not (settings := [setting for setting in settings if setting.is_allowed]):
        return f"{measured}, and whole stretches were missed: send with --passes 2 or --loop"
    best = min(settings, key=lambda setting: setting.cost(meter, lack.size))
    if not lack.was_all_sent:
        return f"{measured}, which needs {best}"
    return f"{measured}: sending with {best} would have worked"


class _Setting(NamedTuple):
    percent: int
    outage: float

    @property
    def is_allowed(self) -> bool:
        return self.percent <= 100 * MAX_LOSS and self.outage <= MAX_OUTAGE

    def cost(self, meter: LossMeter, size: int) -> int:
        assert meter.shape is not None
        packet = min(max(meter.shape.symbol_size + HEADER_SIZE, MIN_PACKET_SIZE), MAX_PACKET_SIZE)
        rate = max(8 * packet * (meter.packet_rate or 0), _SLOWEST_RATE)
        loss = self.percent / 100
        config = SendFilesConfig(loss=loss, outage=self.outage, rate=rate, packet_size=packet)
        return plan(max(1, size), loss, config).wire_bytes

    def __str__(self) -> str:
        return f"--loss {self.percent}%" + f" --outage {self.outage:g}s" * bool(self.outage)


def _loss_to_survive(meter: LossMeter, lack: Shortfall, blackout: float) -> int:
    """In percent. The worst block decides."""
    worst, passes = meter.loss, meter.last_pass + 1 - meter.first_pass
    for shape, count in lack.unfinished if lack.was_all_sent else ():
        worst = max(worst, 1 - count / (passes * (shape.k + shape.repair)))
    if blackout and (needed := sum(shape.k for shape, _ in lack.unfinished)):
        taken = blackout * (meter.packet_rate or 0)  # with any part that fell after the data
        worst = max(worst, 1 - needed / (needed / max(1 - meter.scattered_loss, 0.01) + taken))
    return math.ceil(100 * worst + 1)


def _blackout_seconds(meter: LossMeter, shape: BlockShape, lack: Shortfall) -> float:
    """All of them together, with any at the very start or end, which leave no gap to see."""
    if not meter.packet_rate or meter.is_bursty:
        return 0.0
    seconds = meter.lost_in_gaps / meter.packet_rate
    if lack.was_all_sent:
        blocks = lack.size / shape.symbol_size / shape.k
        sent = blocks * (shape.k + shape.repair) * (meter.last_pass + 1 - meter.first_pass)
        usual_tails = blocks * meter.scattered_loss / max(1 - meter.scattered_loss, 0.01)
        unheard = sent - meter.sent - usual_tails
        if unheard >= min(LONG_GAP, sent / 8) + blocks:
            # One at the end goes on past the data, where a longer transfer would meet it.
            seconds += max(unheard / meter.packet_rate, meter.final_silence or 0)
    return seconds


def _rounded_up(seconds: float) -> float:
    """To two digits."""
    step = 10.0 ** (math.floor(math.log10(seconds)) - 1)
    return round(math.ceil(seconds / step) * step, 9)
