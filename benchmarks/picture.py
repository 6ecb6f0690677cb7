"""Draws docs/blackout.png, the README's picture, from one real transfer on loopback.

python -m benchmarks.picture

The bars are the proxy's own counts of packets, and the line is the receiver's progress.
"""

import asyncio
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fecstream
from benchmarks.harness import generate, is_copy
from fecstream.emulation import open_proxy

PICTURE = Path(__file__).parents[1] / "docs" / "blackout.png"
SIZE = 50 * 10**6
LINK = {"loss": "20%", "blackout": "2s", "blackout_at": "2s", "seed": 1}
SENDER = {"loss": "20%", "outage": "2s"}
STEP = 0.1
BLUE, ORANGE, RED, INK = "#8fbcf5", "#f5b971", "#e5776b", "#14396b"


@dataclass
class Run:
    counts: list[tuple[float, int, int, int]] = field(default_factory=list)
    """The time, and the packets delivered, lost and blacked out by then."""
    progress: list[tuple[float, int]] = field(default_factory=list)
    verified_at: float = 0.0


async def transfer(file: Path, out: Path) -> Run:
    run = Run()

    def note_counts():
        link = proxy.stats.forward
        run.counts.append((time.monotonic(), link.delivered, link.lost, link.blacked_out))

    async with (
        asyncio.timeout(60),
        fecstream.open_file_receiver("127.0.0.1:0", out) as receiver,
        open_proxy("127.0.0.1:0", receiver.address, **LINK) as proxy,
        asyncio.TaskGroup() as tasks,
    ):

        async def receive():
            await receiver.receive(lambda now: run.progress.append((time.monotonic(), now.done)))
            run.verified_at = time.monotonic()

        receiving = tasks.create_task(receive())
        tasks.create_task(fecstream.send_files(file, proxy.address, **SENDER))
        while not proxy.stats.forward.received and not receiving.done():
            await asyncio.sleep(0.001)
        note_counts()
        while not receiving.done():
            await asyncio.sleep(STEP)
            note_counts()
    assert is_copy(file, out / file.name)
    return run


def draw(run: Run) -> Figure:
    times, *totals = np.array(run.counts).T
    start, widths = times[0], np.diff(times)
    figure = Figure(figsize=(9, 2.5), layout="constrained")
    packets = figure.subplots()
    floor = np.zeros_like(widths)
    labels = "packets that arrived", "lost at random", "lost in the blackout"
    for total, label, colour in zip(totals, labels, (BLUE, ORANGE, RED), strict=True):
        rates = np.diff(total) / widths
        packets.bar(
            times[:-1] - start, rates, 0.85 * widths, floor, align="edge", color=colour, label=label
        )
        floor += rates
    end = run.verified_at - start
    packets.set(xlabel="seconds", ylabel="packets a second", xlim=(0, 1.13 * end))
    packets.set_ylim(0, 1.15 * np.median(floor))
    packets.set_title(
        f"{SIZE // 10**6} MB sent one way, through {LINK['loss']} loss and a blackout", loc="left"
    )

    held = packets.twinx()
    seconds, done = np.array([(start, 0), *(row for row in run.progress if row[0] > start)]).T
    held.plot(seconds - start, done / 1e6, color=INK, linewidth=2.5, label="held by the receiver")
    held.plot(end, SIZE / 1e6, "o", color=INK)
    held.annotate(
        "hash\nverified", (end, SIZE / 1e6), (8, 0), textcoords="offset points", va="center"
    )
    held.set(ylabel="MB", yticks=np.linspace(0, SIZE / 1e6, 3), ylim=(0, 1.15 * SIZE / 1e6))
    for axes in packets, held:
        axes.spines.top.set_visible(False)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def main():
    with tempfile.TemporaryDirectory() as folder:
        run = asyncio.run(transfer(generate(Path(folder, "file"), SIZE), Path(folder, "out")))
    draw(run).savefig(PICTURE, dpi=100)


if __name__ == "__main__":
    main()
