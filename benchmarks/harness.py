"""What the network benchmarks share: a link, test data, and measured processes.

It imports no internal module of fecstream until `raw_limit` runs, so any commit can use the rest.
"""

import asyncio
import contextlib
import filecmp
import multiprocessing
import os
import sys
import time
from pathlib import Path

import numpy as np
import uvloop

from tests.network import Network, why_unavailable
from tests.release import PRESENT, NoHistoryError, earlier, warm_up

PORT = 9000


def main(description, *parts):
    """Run the parts that the command line names, or all of them."""
    named = {part.__name__: part for part in parts}
    if not set(sys.argv[1:]) <= set(named):
        sys.exit(f"{description}\nParts: {', '.join(named)}")
    if reason := why_unavailable():
        sys.exit(reason)
    warm_up(PRESENT)
    for name in sys.argv[1:] or named:
        print(f"\n{named[name].__doc__.splitlines()[0]}", flush=True)
        named[name]()


@contextlib.contextmanager
def link(loss):
    """Two hosts. The far one loses `loss` of the datagrams sent to it."""
    with Network() as network:
        yield network.add_host("near"), network.add_host("far", loss)


def generate(path, size):
    generator = np.random.default_rng(size)
    with open(path, "wb") as file:
        for start in range(0, size, 2**24):
            file.write(generator.bytes(min(2**24, size - start)))
    return Path(path)


def is_copy(original, copy):
    filecmp.clear_cache()
    try:
        return filecmp.cmp(original, copy, shallow=False)
    except FileNotFoundError:
        return False


def udp_counter(host, name):
    with host.entered():
        lines = Path("/proc/thread-self/net/snmp").read_text().splitlines()
    names, counts = (line.split() for line in lines if line.startswith("Udp:"))
    return int(counts[names.index(name)])


def bytes_sent(host):
    """By all of its interfaces, with their headers."""
    with host.entered():
        lines = Path("/proc/thread-self/net/dev").read_text().splitlines()[2:]
    return sum(int(line.partition(":")[2].split()[8]) for line in lines)


def ready_tree(commit):
    """That of an earlier commit, once it and the present tree have their kernels. Or else exit."""
    try:
        old = earlier(commit)
    except NoHistoryError as error:
        sys.exit(str(error))
    if not warm_up(old, PRESENT):
        sys.exit("a tree could not load its kernels")
    return old


def wait_until(condition, seconds=120, step=0.002):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError
        time.sleep(step)


class Usage:
    """The peak memory and processor time of a running process, as of the last `sample`."""

    def __init__(self, process):
        self._folder = Path(f"/proc/{process.pid}")
        self.peak_mib = self.resident_mib = self.user = self.system = 0.0
        self.threads = self.descriptors = 0

    def sample(self):
        with contextlib.suppress(OSError, KeyError):  # it has ended
            lines = (self._folder / "status").read_text().splitlines()
            status = dict(line.split(":", 1) for line in lines)
            self.peak_mib, self.resident_mib = (
                int(status[name].split()[0]) / 1024 for name in ("VmHWM", "VmRSS")
            )
            self.threads = int(status["Threads"])
            self.descriptors = len(os.listdir(self._folder / "fd"))
            ticks = (self._folder / "stat").read_text().rpartition(")")[2].split()[11:13]
            self.user, self.system = (int(each) / os.sysconf("SC_CLK_TCK") for each in ticks)
        return self

    @property
    def seconds(self):
        return self.user + self.system


class Child:
    """Runs a generator function in a process on `host`, and yields its values."""

    def __init__(self, host, function, *arguments):
        context = multiprocessing.get_context("spawn")
        self._pipe, its_end = context.Pipe()
        with host.entered() if host else contextlib.nullcontext():
            self.process = context.Process(target=_serve, args=(its_end, function, arguments))
            self.process.start()
        its_end.close()

    def __next__(self):
        if not self._pipe.poll(900):
            raise TimeoutError
        return self._pipe.recv()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.join()


def _serve(pipe, function, arguments):
    async def forward(values):
        async for value in values:
            pipe.send(value)

    values = function(*arguments)
    if hasattr(values, "__aiter__"):
        uvloop.run(forward(values))
    else:
        for value in values:
            pipe.send(value)


def raw_limit(near, far, packet_size, loss, seconds=3):
    """Packets a second that segmented UDP, with no FEC, puts through the link."""
    with Child(far, _count_packets) as counter:
        next(counter)
        with Child(near, _blast, far.ipv4, packet_size, seconds):
            return next(counter) / (1 - loss)


def _blast(host, packet_size, seconds):
    from benchmarks.sockets import Source

    with Source((host, PORT), packet_size) as source:
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            source.send()
    yield


async def _count_packets():
    from benchmarks.sockets import Counter

    with Counter(("", PORT)) as counter:
        yield
        await counter.wait(60)
        start, count = time.monotonic(), 0
        while await counter.wait(0.3):
            end = time.monotonic()
            count += counter.take()
            await asyncio.sleep(0.005)
    yield count / (end - start)
