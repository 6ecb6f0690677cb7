"""`fecstream demo`."""

import logging
import random
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fecstream.cli import options
from fecstream.cli.options import RATE, SHARE, SIZE, option
from fecstream.cli.output import format_bytes, format_seconds, print_table, say
from fecstream.errors import ArgumentError, FecError

if TYPE_CHECKING:
    from fecstream.files.config import SendFilesConfig
    from fecstream.files.reports import ReceiveReport, SendReport


@click.command()
@click.argument(
    "file", type=click.Path(exists=True, dir_okay=False, path_type=Path), required=False
)
@option("--loss", type=SHARE, default="30%", help="What the proxy loses, and the sender plans for.")
@options.repair_option
@option("--rate", type=RATE, default="400M", help="Bits per second, repair included.")
@option("--size", type=SIZE, default="50MB", help="How much data to generate, without FILE.")
@option("--seed", type=click.IntRange(0), default=1, help="For the data and the proxy's losses.")
def demo(file: Path | None, loss: float, size: int, seed: int, **settings: Any) -> None:
    """Send FILE, or generated data, through a lossy proxy on this machine."""
    import threading

    from fecstream.cli.runtime import run
    from fecstream.files.config import SendFilesConfig
    from fecstream.files.hashing import hash_file

    if file and not file.is_file():
        raise ArgumentError(f"{file} is not a plain file, and the demo must read it twice")
    logging.getLogger("fecstream").setLevel(logging.WARNING)  # its ports are of no interest
    planned: dict[str, Any] = {"loss": loss} if settings["repair"] is None else {}
    config = SendFilesConfig(**options.given(settings), **planned)
    with tempfile.TemporaryDirectory(prefix="fecstream-demo-") as folder:
        file = file or _generate(Path(folder, "generated.bin"), size, seed)
        size = file.stat().st_size
        say(f"{file.name}, {format_bytes(size)}: sender -> proxy losing {loss:.0%} -> receiver")
        sent, lost, received = run(_transfer(file, Path(folder, "out"), config, loss, seed))
        hashes = [
            hash_file(path, threading.Event())
            for path in (file, *(each.path for each in received.files))
        ]
    is_match = len(hashes) == 2 and hashes[0] == hashes[1]
    verdict = f"match (BLAKE3 {hashes[0][:16]}...)" if is_match else "DO NOT MATCH"
    print_table([*_results(size, sent, lost, received), ("hashes", verdict)])
    if not is_match:
        raise FecError(received.problem or "the received file differs")


def _generate(path: Path, size: int, seed: int) -> Path:
    generator = random.Random(seed)
    with path.open("wb") as file:
        for start in range(0, size, 2**20):
            file.write(generator.randbytes(min(2**20, size - start)))
    return path


async def _transfer(
    file: Path, out: Path, config: "SendFilesConfig", loss: float, seed: int
) -> tuple["SendReport", int, "ReceiveReport"]:
    import asyncio

    from fecstream.cli.progress import Display
    from fecstream.emulation import open_proxy
    from fecstream.files.receiving.api import open_file_receiver
    from fecstream.files.sending.api import send_files

    async with (
        open_file_receiver("127.0.0.1:0", out) as receiver,
        open_proxy("127.0.0.1:0", receiver.address, loss=loss, seed=seed) as proxy,
    ):
        with Display("receiving") as display:
            receiving = asyncio.ensure_future(anext(receiver.broadcasts(display)))
            try:
                sent = await send_files(file, proxy.address, config=config)
                received = await asyncio.wait_for(receiving, 60)
            except TimeoutError:
                raise FecError("nothing got through the proxy") from None
            finally:
                receiving.cancel()
                await asyncio.wait([receiving])
        return sent, proxy.stats.forward.lost, received


def _results(
    size: int, sent: "SendReport", lost: int, received: "ReceiveReport"
) -> list[tuple[str, str]]:
    stats = received.stats
    decoded = stats.blocks_it + stats.blocks_ml
    times = f", {sent.wire_bytes / size:.3f} times the file" if size else ""
    blocks = f"{stats.blocks_it} by IT, {stats.blocks_ml} by ML, {stats.blocks_intact} intact"
    speed = f"{format_bytes(received.bytes / max(received.seconds, 1e-3))}/s"
    return [
        ("packets sent", f"{sent.packets:,} ({format_bytes(sent.wire_bytes)}{times})"),
        ("packets lost", f"{lost:,} ({lost / sent.packets:.1%})"),
        ("packets recovered", f"{stats.symbols_recovered:,} source packets, rebuilt from repair"),
        ("blocks finished", blocks),
        ("symbols beyond k", f"{stats.symbols_beyond_k / max(1, decoded):.1f} a decoded block"),
        ("speed", f"{speed}, in {format_seconds(received.seconds)} (paced: see --rate)"),
    ]
