"""`fecstream demo`."""

import logging
import math
import random
import shutil
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from fecstream.cli.options import DURATION, RATE, SHARE, SIZE, option, repair_option
from fecstream.cli.output import format_bytes, format_seconds, print_table, say
from fecstream.errors import ArgumentError, FecError

if TYPE_CHECKING:
    from fecstream.emulation import LinkStats, ProxyConfig
    from fecstream.files.config import SendFilesConfig
    from fecstream.files.reports import ReceiveReport, SendReport

_TITLES = {"one-way": "one way", "feedback": "with feedback", "blackout": "one way, blackout"}
_DEFAULT_RATE = 400e6
_MOST_LOSS_FOR_FEEDBACK = 0.4  # beyond this, congestion control takes the link for overloaded


class Scenario(NamedTuple):
    title: str
    link: "ProxyConfig"
    sender: "SendFilesConfig"


class Outcome(NamedTuple):
    sent: "SendReport"
    link: "LinkStats"
    received: "ReceiveReport"


@click.command()
@click.argument(
    "file", type=click.Path(exists=True, dir_okay=False, path_type=Path), required=False
)
@option("--loss", type=SHARE, default="30%", help="What the proxy loses, and the sender plans for.")
@repair_option
@option("--blackout", type=DURATION, default="500ms", help="How long the last link goes dark.")
@option("--rate", type=RATE, default="400M", help="Bits per second, repair included.")
@option("--size", type=SIZE, default="50MB", help="How much data to generate, without FILE.")
@option("--seed", type=click.IntRange(0), default=1, help="For the data and the proxy's losses.")
@option("--only", type=click.Choice(list(_TITLES)), help="Run just one of the three transfers.")
def demo(file: Path | None, size: int, seed: int, only: str | None, **settings: Any) -> None:
    """Send a file across a bad link on this machine, and check it.

    FILE, or generated data, goes three times: one way, then with feedback over the same link, and
    then one way through a blackout.
    """
    import threading

    from fecstream.cli.runtime import run
    from fecstream.files.hashing import hash_file

    if file and not file.is_file():
        raise ArgumentError(f"{file} is not a plain file, and the demo must read it twice")
    logging.getLogger("fecstream").setLevel(logging.WARNING)  # its ports are of no interest
    size = file.stat().st_size if file else size
    names = [only] if only else list(_TITLES)
    scenarios = {name: _scenario(name, size, seed, **settings) for name in names}
    if not only and settings["loss"] > _MOST_LOSS_FOR_FEEDBACK:
        say(f"leaving out feedback, which is slow above {_MOST_LOSS_FOR_FEEDBACK:.0%} loss")
        del scenarios["feedback"]
    columns, problems = [], []
    with tempfile.TemporaryDirectory(prefix="fecstream-demo-") as folder:
        if (needed := size * (1 if file else 2)) > (free := shutil.disk_usage(folder).free):
            room = f"{format_bytes(needed)} under TMPDIR, which has {format_bytes(free)} free"
            raise ArgumentError(f"this demo needs {room}")
        file, out = (
            file or _generate(Path(folder, "generated.bin"), size, seed),
            Path(folder, "out"),
        )
        digest = hash_file(file, threading.Event())
        say(f"{file.name}, {format_bytes(size)}, BLAKE3 {digest[:16]}...")
        for scenario in scenarios.values():
            say(f"{scenario.title}: sender -> proxy losing {_losses(scenario.link)} -> receiver")
            outcome = run(_transfer(file, out, scenario))
            copies = [hash_file(each.path, threading.Event()) for each in outcome.received.files]
            shutil.rmtree(out)  # or feedback would find the file there, and send nothing
            if copies != [digest]:
                problem = outcome.received.problem or "the received file differs"
                problems.append(f"{scenario.title}: {problem}")
            verdict = "match" if copies == [digest] else "DO NOT MATCH"
            columns.append(_column(size, scenario, outcome) | {"hashes": verdict})
    print_table([(label, *(column[label] for column in columns)) for label in columns[0]])
    if problems:
        raise FecError("; ".join(problems))


def _scenario(
    name: str, size: int, seed: int, loss: float, repair: float | None, rate: float, blackout: float
) -> Scenario:
    from fecstream.emulation import ProxyConfig
    from fecstream.files.config import SendFilesConfig
    from fecstream.files.plan import plan

    link: dict[str, Any] = {"loss": loss, "seed": seed}
    told: dict[str, Any] = {"loss": loss} if repair is None else {"repair": repair}
    if name == "feedback":
        told = {"feedback": True}
    elif name == "blackout" and blackout:
        rate = _DEFAULT_RATE if rate == math.inf else rate  # an outage needs a finite rate
        usual = plan(max(1, size), 0, SendFilesConfig(rate=rate, **told)).seconds
        link |= {"blackout": blackout, "blackout_at": usual / 3}
        told["outage"] = blackout
    return Scenario(_TITLES[name], ProxyConfig(**link), SendFilesConfig(rate=rate, **told))


def _generate(path: Path, size: int, seed: int) -> Path:
    generator = random.Random(seed)
    with path.open("wb") as file:
        for start in range(0, size, 2**20):
            file.write(generator.randbytes(min(2**20, size - start)))
    return path


async def _transfer(file: Path, out: Path, scenario: Scenario) -> Outcome:
    import asyncio

    from fecstream.cli.progress import Display
    from fecstream.emulation import open_proxy
    from fecstream.files.receiving.api import open_file_receiver
    from fecstream.files.sending.api import send_files

    async with (
        open_file_receiver("127.0.0.1:0", out) as receiver,
        open_proxy("127.0.0.1:0", receiver.address, config=scenario.link) as proxy,
    ):
        with Display("receiving") as display:
            receiving = asyncio.ensure_future(anext(receiver.broadcasts(display)))
            try:
                sent = await send_files(file, proxy.address, config=scenario.sender)
                received = await asyncio.wait_for(receiving, 60)
            except TimeoutError:
                raise FecError("nothing got through the proxy") from None
            finally:
                receiving.cancel()
                await asyncio.wait([receiving])
        return Outcome(sent, proxy.stats.forward, received)


def _losses(link: "ProxyConfig") -> str:
    dark = f", all for {format_seconds(link.blackout)}" if link.blackout else ""
    return f"{100 * link.loss:g}%{dark}"


def _flags(sender: "SendFilesConfig") -> str:
    if sender.feedback:
        return "--feedback"
    flag, share = ("--loss", sender.loss) if sender.repair is None else ("--repair", sender.repair)
    return f"{flag} {100 * (share or 0):g}%" + f" --outage {sender.outage:g}s" * bool(sender.outage)


def _column(size: int, scenario: Scenario, outcome: Outcome) -> dict[str, str]:
    sent, link, received = outcome
    stats, lost = received.stats, link.lost + link.blacked_out
    decoded = stats.blocks_it + stats.blocks_ml
    speed = f"{format_bytes(received.bytes / max(received.seconds, 1e-3))}/s"
    is_confirmed = any(each.complete for each in sent.receivers)
    return {
        "": scenario.title,
        "the link loses": _losses(scenario.link),
        "the sender is told": _flags(scenario.sender),
        "packets sent": f"{sent.packets:,}",
        "bytes sent": f"{sent.wire_bytes / size:.2f} x the file" if size else "-",
        "packets lost": f"{lost:,} ({lost / max(1, link.received):.0%})",
        "packets recovered": f"{stats.symbols_recovered:,}",
        "blocks intact": f"{stats.blocks_intact:,}",
        "blocks decoded": f"{stats.blocks_it} by IT, {stats.blocks_ml} by ML",
        "symbols beyond k": f"{stats.symbols_beyond_k / max(1, decoded):.1f} a block",
        "time, at --rate": f"{format_seconds(received.seconds)}, {speed}",
        "the sender knows": "that it arrived" if is_confirmed else "that it left",
    }
