"""File transfers on a test network with true per-datagram loss. Run it as root:

    python -m benchmarks.files [PART...]

Files go under TMPDIR, which needs 25 GB for `scale`.
"""

import contextlib
import json
import math
import signal
import socket
import statistics
import subprocess
import sysconfig
import tempfile
import time
from pathlib import Path

from benchmarks.harness import (
    PORT,
    Child,
    generate,
    is_copy,
    link,
    main,
    raw_limit,
    wait_until,
)
from benchmarks.transfer import fastest, fecstream, flute_alc, transfer, udpcast
from fecstream.values import format_rate
from fecstream.wire.header import Kind
from tests.commands import Running, run
from tests.forging import forge
from tests.network import Network

GB = 10**9
HALF = "--repair", "50%"


@contextlib.contextmanager
def sample(size):
    with tempfile.TemporaryDirectory() as folder:
        yield generate(Path(folder, "data"), size)


def show(label, size, result, rate, note=""):
    ends = result.sender, result.receiver
    memory = "/".join(f"{end.peak_mib:.0f}" for end in ends)
    processor = "/".join(f"{end.user:.1f}+{end.system:.1f}" for end in ends)
    print(
        f"{label:22} {size / result.seconds / 1e6:5.0f} MB/s {result.seconds:6.2f} s at "
        f"{format_rate(rate):5} lead {result.lead:.1f} s, MiB {memory}, "
        f"user+system {processor} {note}",
        flush=True,
    )


def ours(near, far, path, label, runs=3):
    """The median of several runs."""
    results = [fastest(near, far, fecstream, path, *HALF) for _ in range(runs)]
    result, rate = sorted(results, key=lambda each: each[0].seconds)[runs // 2]
    show(label, path.stat().st_size, result, rate, [round(each.seconds, 2) for each, _ in results])
    return result.seconds


def peers():
    """1 GB with 50% repair at 10% loss, from first packet to file; sender/receiver."""
    with link(0.1) as (near, far), sample(GB) as path:
        limit = raw_limit(near, far, 1400, 0.1)
        seconds = {"fecstream": ours(near, far, path, "fecstream")}
        for tool in flute_alc, udpcast:
            result, rate = fastest(near, far, tool, path)
            show(tool.__name__, GB, result, rate)
            seconds[tool.__name__] = result.seconds
    print(f"raw limit: {limit:,.0f} packets a second")
    for name, taken in seconds.items():
        share = 1.5 * GB / 1368 / taken / limit
        print(f"{name}: {share:.0%} of raw; fecstream is {taken / seconds['fecstream']:.1f} x")


def scale():
    """Time and memory against size, paced at 2G so that the disk keeps up."""
    with link(0.1) as (near, far):
        for size in GB // 2, GB, 5 * GB, 10 * GB:
            with sample(size) as path:
                show(
                    f"{size / GB:g} GB", size, transfer(near, far, fecstream, path, 2e9, *HALF), 2e9
                )


def carousel():
    """Planned for 10% loss, at 60%: every block is unfinished after the first two passes."""
    with link(0.6) as (near, far):
        for size in GB // 2, 5 * GB:
            with sample(size) as path:
                show(
                    f"{size / GB:g} GB",
                    size,
                    transfer(near, far, fecstream, path, 2e9, "--loop"),
                    2e9,
                )


def _strangers(address):
    """Well-formed packets of 100,000 sessions that claim the largest blocks that are allowed."""
    sock, start = socket.socket(type=socket.SOCK_DGRAM), time.monotonic()
    yield
    for number in range(100_000):
        size = 65_475 if number % 20 == 0 else 1024
        claim = {"block": 2**48 - 1, "id": 2**32 - 1, "k": 2**25 // size, "repair": 65_535}
        kind = Kind.MANIFEST if number % 3 == 0 else Kind.FILE_DATA
        claim["block"] *= kind is Kind.FILE_DATA
        sock.sendto(forge(bytes(size), kind, number, **claim), (address, PORT))
        time.sleep(max(0, start + number / 10_000 - time.monotonic()) * (number % 20 == 0))
    yield


def flood():
    """500 MB beside 100,000 packets of other sessions."""
    with link(0) as (near, far), sample(GB // 2) as path:

        @contextlib.contextmanager
        def strangers():
            with Child(near, _strangers, far.ipv4) as child:
                next(child)
                yield
                assert not child.process.is_alive(), "the flood must end before the transfer does"
                next(child)

        show("flooded", GB // 2, transfer(near, far, fecstream, path, 2e8, beside=strangers), 2e8)


def reliability():
    """200 MB through `fecstream proxy --loss 30%`, as three processes on loopback."""
    with sample(GB // 5) as path:
        for protection, runs in (HALF, 10), (("--loss", "30%"), 3):
            costs = [_through_proxy(path, protection, seed) for seed in range(runs)]
            delivered = sum(cost < math.inf for cost in costs)
            print(
                *protection,
                f"{delivered} of {runs} delivered, {statistics.median(costs):.3f} x the size",
            )


def _through_proxy(path, protection, seed):
    with (
        tempfile.TemporaryDirectory() as out,
        Running("receive", "--listen", "127.0.0.1:0", "--out", out) as receiver,
        Running(
            "proxy",
            "--listen",
            "127.0.0.1:0",
            "--to",
            receiver.listening().address,
            "--loss",
            "30%",
            "--seed",
            seed,
        ) as proxy,
    ):
        sender = run(
            "send", path, "--to", proxy.listening().address, *protection, "--rate", "1G", "--json"
        )
        if receiver.finish() != 0 or not is_copy(path, Path(out, path.name)):
            return math.inf
    return json.loads(sender.stdout.splitlines()[-1])["wire_bytes"] / path.stat().st_size


def multicast():
    """A real tree (numpy, as installed) to 8 receivers; one joins late, and one is killed."""
    group = f"239.1.2.3:{PORT}"
    with Network() as network, tempfile.TemporaryDirectory() as folder:
        tree = Path(folder, "numpy")
        subprocess.run(["cp", "-a", Path(sysconfig.get_path("platlib"), "numpy"), tree], check=True)
        hosts = [network.add_host(f"r{number}", number / 14) for number in range(8)]

        def listen(number):
            out = Path(folder, str(number))
            return Running(
                "receive", "--listen", group, "--out", out, host=hosts[number]
            ).listening()

        receivers = {number: listen(number) for number in range(8) if number != 3}
        sender = Running("send", tree, "--to", group, "--loop", host=network.add_host("sender"))
        wait_until(lambda: len(list(Path(folder).glob("6/.fecstream/*/*.block"))) > 1, step=0.05)
        receivers[6].stop(signal.SIGKILL)
        receivers |= {6: listen(6), 3: listen(3)}
        for number, receiver in sorted(receivers.items()):
            status = receiver.finish()
            differs = subprocess.run(
                ["diff", "-r", tree, Path(folder, str(number), "numpy")]
            ).returncode
            note = ", resumed" * ("resuming" in receiver.stderr)
            print(
                f"status {status}, {'DIFFERENT' if differs else 'identical'}{note}:",
                receiver.stderr.splitlines()[-1],
            )
        sender.stop()


if __name__ == "__main__":
    main(__doc__, peers, scale, carousel, flood, reliability, multicast)
