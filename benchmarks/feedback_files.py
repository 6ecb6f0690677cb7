"""A file with --feedback and nothing else, beside TCP and uftp on the long link. Run it as root:

    python -m benchmarks.feedback_files [short] [long] [cubic] [--loss 0,0.1] [--runs 3]

Times run from the first packet until the file has its name. Every byte is checked.
"""

import argparse
import json
import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.harness import PORT, generate, is_copy, wait_until
from benchmarks.long_link import LongLink
from benchmarks.long_link_peers import Transfer, tcp, uftp
from tests.commands import Running

MB, RATE = 10**6, 100e6
BBR_LIMIT, PEER_LIMIT = 15, 6  # seconds; a peer that takes longer is judged by its rate so far


def fecstream(link, path, beside=lambda: None):
    """`wire_bytes` is UDP payload here."""
    with tempfile.TemporaryDirectory() as out:
        copy, to = Path(out, path.name), f"{link.far.ipv4}:{PORT}"
        with Running("receive", "--listen", to, "--out", out, host=link.far).listening():
            before = link.forward.offered_packets
            arguments = path, "--to", to, "--feedback", "--json"
            with Running("send", *arguments, host=link.near) as sender:
                wait_until(lambda: link.forward.offered_packets > before)
                start = time.monotonic()
                beside()
                wait_until(copy.exists, 200)
                seconds = time.monotonic() - start
                assert sender.finish() == 0 and is_copy(path, copy), sender.stderr
    sent = json.loads(sender.stdout.splitlines()[-1])
    return Transfer(sent["bytes"], seconds, sent["wire_bytes"], is_complete=True)


def on_link(loss, tool, *arguments, **options):
    with LongLink(loss) as link:
        return tool(link, *arguments, **options)


def spread(values, digits=2):
    low, middle, high = min(values), statistics.median(values), max(values)
    return f"{middle:.{digits}f}" + f" ({low:.{digits}f} to {high:.{digits}f})" * (low < high)


def short(path, loss, runs):
    """50 MB, in Mbit/s"""
    ours, bbr = [], []
    for _ in range(runs):
        ours.append(on_link(loss, fecstream, path).mbits)
        bbr.append(on_link(loss, tcp, path, "bbr", BBR_LIMIT).mbits)
    cubic = on_link(loss, tcp, path, "cubic", PEER_LIMIT).mbits
    multicast_tool = on_link(loss, uftp, path, limit=PEER_LIMIT).mbits
    ratios = [one / max(other, 1e-3) for one, other in zip(ours, bbr, strict=True)]
    return (
        f"fecstream {spread(ours, 1)}, BBR {spread(bbr, 1)}, ratio {spread(ratios)}; "
        f"cubic {cubic:.1f}, uftp {multicast_tool:.1f}"
    )


def long(path, loss, runs):
    """500 MB"""
    results = [on_link(loss, fecstream, path) for _ in range(runs)]
    shares = [1e6 * each.mbits / (RATE * (1 - loss)) for each in results]
    costs = [each.wire * (1 - loss) for each in results]
    return f"share of the link {spread(shares, 3)}, payload over the ideal {spread(costs, 3)}"


def cubic(path, loss, runs):
    """TCP cubic's share of the bottleneck, over 15 s beside a transfer"""
    shares = []
    for _ in range(runs):
        with LongLink(loss) as link, ThreadPoolExecutor(1) as pool:

            def compete(link=link, pool=pool):
                time.sleep(2)
                shares.append(1e6 * pool.submit(tcp, link, path, "cubic", 15).result().mbits / RATE)

            fecstream(link, path, compete)
    return spread(shares)


PARTS = {short: 50 * MB, long: 500 * MB, cubic: 200 * MB}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[part.__name__ for part in PARTS])
    parser.add_argument("--loss", default="0,0.01,0.1,0.3")
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()
    for part, size in PARTS.items():
        if part.__name__ in options.parts:
            print(part.__doc__)
            with tempfile.TemporaryDirectory() as folder:
                path = generate(Path(folder, "data"), size)
                for loss in [0.0] if part is cubic else map(float, options.loss.split(",")):
                    print(f"{loss:4.0%} loss: {part(path, loss, options.runs)}", flush=True)


if __name__ == "__main__":
    main()
