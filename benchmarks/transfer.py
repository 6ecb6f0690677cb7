"""One measured file transfer, by fecstream or by a peer."""

import contextlib
import math
import os
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass

from benchmarks.harness import PORT, Usage, bytes_sent, is_copy, udp_counter, wait_until
from tests.commands import FECSTREAM

_QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "stdin": subprocess.DEVNULL}
_PATIENCE = 20  # seconds for the receiver to finish once the sender has


@dataclass
class Transfer:
    seconds: float
    """From the first packet to the whole file; infinite unless every byte is right."""
    lead: float
    """From starting the sender to its first packet."""
    sent_rate: float
    """Roughly what the sender put out, in bits a second."""
    sender: Usage
    receiver: Usage


def fecstream(path, out, address, rate, *options, key=None):
    shared = ["--key-file", key] if key else []
    pace = ["--rate", "max" if rate == math.inf else str(rate)] if rate else []
    send = ["send", path, "--to", f"{address}:{PORT}", *pace, *options, *shared]
    receive = ["receive", "--listen", f":{PORT}", "--out", out, *shared]
    return [*FECSTREAM, *send], [*FECSTREAM, *receive]


def flute_alc(path, out, address, rate):
    peer = [sys.executable, "-m", "benchmarks.flute_peer"]
    return [*peer, "send", path, address, str(PORT), str(rate / 8 / 1432)], [
        *peer,
        "receive",
        out,
        str(PORT),
    ]


def udpcast(path, out, address, rate):
    shared = ["--interface", "e0", "--nokbd", "--no-progress"]
    send = "--async --fec 8x32/64 --rexmit-hello-interval 20 --autostart 5".split()  # noqa: SIM905
    send += ["--max-bitrate", f"{rate / 1e6:.0f}m"] if rate < math.inf else []
    receive = ["--file", out / path.name, "--rcvbuf", "4194304"]
    return ["udp-sender", *shared, *send, "--file", path], ["udp-receiver", *shared, *receive]


def transfer(
    near, far, tool, path, rate=math.inf, *options, beside=contextlib.nullcontext, **named
):
    """The clock stops when the file has its name and full size. For us it is then verified and
    durable; the peers are not asked for either."""
    out, size = path.parent / "out", path.stat().st_size
    copy = out / path.name
    out.mkdir()
    os.sync()  # so that no earlier write-back competes
    send, receive = tool(path, out, far.ipv4, rate, *options, **named)
    receiver = far.popen(receive, **_QUIET)
    wait_until(lambda: _is_listening(receiver))
    time.sleep(0.2)
    bytes_before = bytes_sent(near)
    sent_before, launched = udp_counter(near, "OutDatagrams"), time.monotonic()
    sender = near.popen(send, **_QUIET)
    usages = Usage(sender), Usage(receiver)
    wait_until(lambda: udp_counter(near, "OutDatagrams") > sent_before)
    start, seconds, sender_ended = time.monotonic(), math.inf, math.inf
    with beside():
        for turn in range(200_000):
            if _size_of(copy) == size:
                seconds = time.monotonic() - start
                break
            if turn % 5 == 0:
                for usage in usages:
                    usage.sample()
            if sender.poll() is not None:
                sender_ended = min(sender_ended, time.monotonic())
            if time.monotonic() > sender_ended + _PATIENCE or receiver.poll():
                break
            time.sleep(0.01)
    sent = bytes_sent(near) - bytes_before
    sent_rate = 8 * sent / (min(sender_ended, time.monotonic()) - start)
    for process, usage in zip((sender, receiver), usages, strict=True):
        usage.sample()
        process.kill()
        process.wait()
    seconds = seconds if is_copy(path, copy) else math.inf
    shutil.rmtree(out)
    return Transfer(seconds, start - launched, sent_rate, *usages)


def fastest(near, far, tool, path, *options, **named):
    """Unpaced if the receiver keeps up; otherwise paced, a tenth slower at each try."""
    rate = math.inf
    for _ in range(12):
        result = transfer(near, far, tool, path, rate, *options, **named)
        if result.seconds < math.inf:
            break
        rate = 0.9 * min(rate, result.sent_rate)
    return result, rate


def _size_of(path):
    try:
        return path.stat().st_size
    except FileNotFoundError:  # not yet there, or a peer has given up and removed it
        return None


def _is_listening(process):
    with (
        open(f"/proc/{process.pid}/net/udp") as table,
        open(f"/proc/{process.pid}/net/udp6") as table6,
    ):
        is_bound = f":{PORT:04X} " in table.read() + table6.read()
    usage = Usage(process)
    before = usage.sample().seconds
    time.sleep(0.1)
    return is_bound and usage.sample().seconds == before  # and done with loading
