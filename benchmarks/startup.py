"""How long `receive` and `send` take to be ready, against an earlier commit, in turns.

    python -m benchmarks.startup [first] [later]

A first start has an empty kernel cache, and a later one a full cache. `receive` is ready when it
says that it listens, and `send` when its first packet arrives, on loopback.
"""

import argparse
import socket
import statistics
import tempfile
import time
from pathlib import Path

from benchmarks.harness import ready_tree
from tests.commands import Running
from tests.release import PRESENT, RELEASE


def receive(folder, **how):
    start = time.monotonic()
    with Running("receive", "--listen", "127.0.0.1:0", "--out", folder / "out", **how) as command:
        command.listening()
        return time.monotonic() - start


def send(folder, **how):
    (folder / "file").write_bytes(bytes(1000))
    with socket.socket(type=socket.SOCK_DGRAM) as sink:
        sink.bind(("127.0.0.1", 0))
        sink.settimeout(300)
        start = time.monotonic()
        with Running("send", folder / "file", "--to", "{}:{}".format(*sink.getsockname()), **how):
            sink.recv(2048)
            return time.monotonic() - start


def seconds_to_start(command, tree, is_first):
    with tempfile.TemporaryDirectory() as folder:
        cache = {"NUMBA_CACHE_DIR": folder} if is_first else {}
        return command(Path(folder), tree=tree, env=tree.environment | cache)


def compare(command, start, old, runs):
    seconds = {old: [], PRESENT: []}
    for run in range(runs):
        for tree in (old, PRESENT) if run % 2 else (PRESENT, old):
            seconds[tree].append(seconds_to_start(command, tree, is_first=start == "first"))
    ratios = [after / before for before, after in zip(*seconds.values(), strict=True)]
    cells = (
        f"{statistics.median(each):.2f} ({min(each):.2f} to {max(each):.2f})"
        for each in (*seconds.values(), ratios)
    )
    print(f"| `{command.__name__}`, {start} start | {' | '.join(cells)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("starts", nargs="*", metavar="START", help="default: both")
    parser.add_argument("--command", choices=("receive", "send"), help="default: both")
    parser.add_argument("--commit", default=RELEASE, help="default: %(default)s")
    parser.add_argument("--runs", type=int, default=5, help="of each tree; default: %(default)s")
    options = parser.parse_args()
    if not set(options.starts) <= {"first", "later"}:
        parser.error("the starts are first and later")
    old = ready_tree(options.commit)
    print(f"| | {options.commit}, s | present, s | ratio |\n| --- | ---: | ---: | ---: |")
    for start in options.starts or ("first", "later"):
        for command in receive, send:
            if options.command in (None, command.__name__):
                compare(command, start, old, options.runs)


if __name__ == "__main__":
    main()
