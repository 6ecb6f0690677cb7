"""The tunnel beside srt-live-transmit, on the long link at 10% loss. Run it as root:

    python -m benchmarks.live_srt [one_way] [feedback]

Each run carries 5 Mbit/s of 1316-byte datagrams for 10 s. The two tools run at the same time, each
on its own link. "Wire" is the IP bytes sent towards the receiver, over the payload.
"""

import functools
import statistics
from concurrent.futures import ThreadPoolExecutor

from benchmarks.harness import main
from benchmarks.long_link import LongLink
from benchmarks.long_link_peers import PORT, SINK_PORT, SOURCE_PORT, SRT_FEC, datagrams, srt
from tests.commands import Running

RUNS = 3
FIGURES = {"lost": ".0f", "median_ms": ".0f", "p99_ms": ".0f", "wire": ".3f"}


def tunnel(link, *options):
    serving = "--listen", f":{PORT}", "--to", f"127.0.0.1:{SINK_PORT}"
    entering = "--listen", f"127.0.0.1:{SOURCE_PORT}", "--to", f"{link.far.ipv4}:{PORT}"
    with (
        Running("tunnel", "server", *serving, host=link.far).listening(),
        Running("tunnel", "client", *entering, *options, host=link.near).listening(),
    ):
        return datagrams(link)


def measure(carry):
    runs = []
    for seed in range(RUNS):
        with LongLink(0.1, seed=seed) as link:
            runs.append(carry(link))
    return runs


def compare(**carriers):
    with ThreadPoolExecutor(len(carriers)) as pool:
        results = dict(zip(carriers, pool.map(measure, carriers.values()), strict=True))
    for name, runs in results.items():
        figures = (summary(runs, *figure) for figure in FIGURES.items())
        print(f"{name}, of {runs[0].sent:,}:", "; ".join(figures), flush=True)


def summary(runs, name, spec):
    values = [getattr(run, name) for run in runs]
    median, least, most = statistics.median(values), min(values), max(values)
    return f"{name} {median:{spec}} ({least:{spec}} to {most:{spec}})"


def one_way():
    """120 ms: the tunnel sends nothing back, and SRT has its FEC filter and retransmission."""
    compare(
        tunnel=lambda link: tunnel(link, "--latency", "120ms"),
        srt=functools.partial(srt, latency=0.12, options=SRT_FEC),
    )


def feedback():
    """400 ms: both use the return path."""
    compare(
        tunnel=lambda link: tunnel(link, "--latency", "400ms", "--feedback"),
        srt=functools.partial(srt, latency=0.4),
    )


if __name__ == "__main__":
    main(__doc__, one_way, feedback)
