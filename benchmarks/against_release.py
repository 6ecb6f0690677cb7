"""The present tree against an earlier commit, in turns, on a test network. Run it as root:

    python -m benchmarks.against_release [PART...]

Each measurement is this module again, in one tree's interpreter, so it uses public names alone.
Every byte that arrives is checked.
"""

import argparse
import contextlib
import functools
import math
import select
import socket
import statistics
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.harness import PORT, generate, link, ready_tree
from benchmarks.streams import PADDING, STAMP, Tally, lossless_rate, run_batches, run_fec
from benchmarks.transfer import fastest, fecstream, transfer
from fecstream import Key, SendFilesConfig
from fecstream.values import parse_size
from tests.commands import Running
from tests.network import why_unavailable
from tests.release import PRESENT, RELEASE

LOSS, PLANNED_LOSS = 0.1, 0.11
IN_FLIGHT = 3072, 2048, 1024, 256  # datagrams in the tunnel; the first is three full blocks


def one_way(options):
    """MB a second of a file at 10% loss, with --loss 12% and the highest rate that delivers it"""
    return _file_rate(options)


def feedback(options):
    """The same file with --feedback and no other option, against the release one way"""
    return _file_rate(options, may_ask=True)


def keyed(options):
    """The same with a key at both ends"""
    if not (key := options.sample.with_name("key")).exists():
        Key.generate().write(key)
    return _file_rate(options, may_ask=True, key=key)


def _file_rate(options, may_ask=False, **named):
    with link(LOSS) as (near, far):
        if may_ask and "feedback" in SendFilesConfig.model_fields:
            result = transfer(near, far, fecstream, options.sample, None, "--feedback", **named)
        else:
            result, _ = fastest(near, far, fecstream, options.sample, "--loss", "12%", **named)
    memory = f"{result.sender.peak_mib:.0f} MiB sending, {result.receiver.peak_mib:.0f} receiving"
    print(f"{memory:>66}", file=sys.stderr)
    return options.sample.stat().st_size / result.seconds / 1e6


def messages(options, run=run_fec):
    """Messages a second through send and recv, at 10% loss, with none lost"""
    with link(LOSS) as (near, far):
        return lossless_rate(functools.partial(run, near, far, loss=PLANNED_LOSS), options.seconds)


def batches(options):
    """The same through send_many and recv_many"""
    return messages(options, run_batches)


def tunnel(options):
    """Datagrams a second through the tunnel, at 10% loss, with none lost"""
    with link(LOSS) as (near, far):
        for window in IN_FLIGHT:
            with _tunnel(near, far) as (application, service):
                if rate := _keep_in_flight(window, application, service, options.seconds):
                    return rate
            print(f"lost datagrams with {window} in flight", file=sys.stderr)
    return math.nan


def latency(options):
    """Median microseconds from send to recv, for lone messages at 100 a second (less is better)"""
    count = max(2, round(100 * options.seconds))
    with link(0) as (near, far):
        tally = run_fec(near, far, count, 100)
    return 1000 * tally.delay_ms(50) if tally.count == count else math.nan


FILE_PARTS = one_way, feedback, keyed
PARTS = {part.__name__: part for part in (*FILE_PARTS, messages, batches, tunnel, latency)}


@contextlib.contextmanager
def _tunnel(near, far):
    """The sockets of an application and of a service, with a tunnel between them."""
    entry, exit_ = ("127.0.0.1", 7000), ("127.0.0.1", 7001)
    with near.entered():
        application = socket.socket(type=socket.SOCK_DGRAM)
    with far.entered():
        service = socket.socket(type=socket.SOCK_DGRAM)
    serving = "--listen", f":{PORT}", "--to", "{}:{}".format(*exit_)
    entering = "--listen", "{}:{}".format(*entry), "--to", f"{far.ipv4}:{PORT}"
    with (
        application,
        service,
        Running("tunnel", "server", *serving, host=far) as server,
        Running("tunnel", "client", *entering, "--loss", PLANNED_LOSS, host=near) as client,
    ):
        service.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 16 << 20)
        service.setblocking(False)
        service.bind(exit_)
        application.connect(entry)
        server.listening(), client.listening()
        yield application, service


def _keep_in_flight(window, application, service, seconds):
    """The tunnel's rate when it is kept busy but never overrun, or None if it lost a datagram.

    That finds the rate in one run, where a search among fixed rates takes many.
    """
    tally, sent, end = Tally(), 0, time.monotonic() + seconds
    while (is_sending := time.monotonic() < end) or tally.count < sent:
        room = min(64, window - (sent - tally.count)) if is_sending else 0
        for number in range(sent, sent + room):
            application.send(STAMP.pack(number, time.monotonic()) + PADDING)
        sent += room
        if not room and not select.select([service], [], [], 1)[0]:
            return None
        with contextlib.suppress(BlockingIOError):
            while True:
                tally.add(service.recv(2048))
    return tally.rate


def compare(name, old, options):
    """Whether every run gave a figure. The trees take turns at going first."""
    print(f"\n{PARTS[name].__doc__}\n{options.commit:>10} {'present':>10} {'ratio':>6}", flush=True)
    arguments = "-m", __spec__.name, name, "--here", "--seconds", options.seconds
    ratios = []
    for run in range(options.runs):
        figures = {
            tree: float(tree.output(*arguments, "--sample", options.sample)) or math.nan
            for tree in ((PRESENT, old) if run % 2 else (old, PRESENT))
        }
        ratios.append(figures[PRESENT] / figures[old])
        print(f"{figures[old]:10,.0f} {figures[PRESENT]:10,.0f} {ratios[-1]:6.2f}", flush=True)
    if any(map(math.isnan, ratios)):
        print(f"{name}: no ratio, since a run did not deliver everything")
        return False
    print(f"{name}: median {statistics.median(ratios):.2f}, {min(ratios):.2f} to {max(ratios):.2f}")
    return True


def parse_arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="default: all")
    parser.add_argument("--commit", default=RELEASE, help="default: %(default)s")
    parser.add_argument("--runs", type=int, default=5, help="of each tree; default: %(default)s")
    parser.add_argument("--size", type=parse_size, default="1GB", help="of the file; default: 1GB")
    parser.add_argument(
        "--seconds", type=float, default=2, help="of other parts, about; default: 2"
    )
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument("--sample", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if not set(options.parts) <= set(PARTS):
        parser.error(f"the parts are {', '.join(PARTS)}")
    if min(options.runs, options.size, options.seconds) <= 0:
        parser.error("--runs, --size and --seconds must be above 0")
    return options


def main():
    options = parse_arguments()
    names = options.parts or list(PARTS)
    if options.here:
        print(PARTS[names[0]](options))
        return
    if reason := why_unavailable():
        sys.exit(reason)
    old = ready_tree(options.commit)
    with tempfile.TemporaryDirectory() as folder:
        needs_file = any(PARTS[name] in FILE_PARTS for name in names)
        options.sample = generate(Path(folder, "data"), options.size * needs_file)
        delivered = [compare(name, old, options) for name in names]
    sys.exit(0 if all(delivered) else 1)


if __name__ == "__main__":
    main()
