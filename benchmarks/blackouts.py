"""What a one-way transfer outlasts, in virtual time, over many seeds and positions.

python -m benchmarks.blackouts [TRIALS | sockets]

The real sender makes the packets, and the real decoders judge each trial.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import generate, is_copy
from tests.commands import Running, run
from tests.files.blackouts import Recording, scaled_options, scaled_size
from tests.trees import write

MB = 10**6
SESSIONS = 4


def row(label, size, trials, link, **options):
    survived = 0
    with tempfile.TemporaryDirectory() as folder:
        path = write(Path(folder, "file"), scaled_size(size))
        for session in range(SESSIONS):
            recording = Recording(path, session, **scaled_options(**options))
            for trial in range(session, trials, SESSIONS):
                survived += recording.is_decodable(link(recording, trial, trials))
    print(f"| {size / MB:g} MB | {label} | {survived} of {trials} |", flush=True)


def blackout(seconds_of, loss=0.0):
    def link(recording, trial, trials):
        seconds = seconds_of(recording.seconds)
        start = np.linspace(0, recording.seconds - seconds + 1e-6, trials)[trial]
        return recording.link(start, seconds, loss, trial)

    return link


def main(trials):
    print("| transfer | link | survived |\n| --- | --- | --- |")
    for size in 10 * MB, 12 * MB, 100 * MB, 280 * MB, 570 * MB:
        few = max(SESSIONS, trials * 50 * MB // max(size, 50 * MB))
        row("8% of its time, up to 2 s", size, few, blackout(lambda time: min(0.08 * time, 2)))
        row("half that, 5% loss", size, few, blackout(lambda time: min(0.04 * time, 1), 0.05))
    row("250 ms at 1G", 1000 * MB, trials // 10, blackout(lambda _: 0.25), rate=1e9)
    row("5% in bursts of 100", 100 * MB, 2 * trials, lambda r, seed, _: r.bursts(0.05, 100, seed))
    for size in 10_000, 10 * MB, 200 * MB:
        few = max(SESSIONS, trials * 50 * MB // max(size, 50 * MB))
        row("5 s and 10% loss, with --outage 5s", size, few, blackout(lambda _: 5, 0.1), outage=5)


def through_the_proxy():
    """Each row once more on loopback, with the real commands."""
    rows = [
        (10 * MB, "100M", "--blackout 75ms"),
        (300 * MB, "100M", "--blackout 2s --blackout-at 20s"),
        (300 * MB, "100M", "--blackout 1s --blackout-at 9s --loss 5%"),
        (1000 * MB, "1G", "--blackout 250ms --blackout-at 4s"),
        (100 * MB, "100M", "--loss 5% --burst 100"),
    ]
    for size, rate, link in rows:
        with tempfile.TemporaryDirectory() as folder:
            path, out, here = (
                generate(Path(folder, "file"), size),
                Path(folder, "out"),
                "127.0.0.1:0",
            )
            with (
                Running("receive", "--listen", here, "--out", out).listening() as receiver,
                Running(
                    "proxy", "--listen", here, "--to", receiver.address, *link.split()
                ) as proxy,
            ):
                run("send", path, "--to", proxy.listening().address, "--rate", rate)
                is_whole = receiver.finish() == 0 and is_copy(path, out / "file")
            verdict = "arrived" if is_whole else "FAILED"
            print(
                f"{size / MB:g} MB at {rate}, {link}: {verdict}; {receiver.stderr.splitlines()[-1]}"
            )


if __name__ == "__main__":
    if sys.argv[1:] == ["sockets"]:
        through_the_proxy()
    else:
        main(int(sys.argv[1]) if sys.argv[1:] else 200)
