"""Other tools on the long link: TCP and uftp for a file, and SRT for live datagrams.

Each function measures one run on a fresh `LongLink`, from `near` to `far`. "Wire" is the IP bytes
offered in that direction, over the payload. Needs Debian's uftp and srt-tools.
"""

import contextlib
import math
import socket
import struct
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

PORT = 9000
SOURCE_PORT, SINK_PORT = 5000, 5002
"""A carrier takes datagrams at the first on `near`, and gives them to the second on `far`."""
SRT_FEC = "packetfilter=fec,cols:5,rows:5,arq:always"

_STAMP = struct.Struct("<qd")  # number, time of sending
_UFTP_PORT, _UFTP_BLOCK, _UFTP_BUFFER = 1044, 1400, "4194304"
_QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


class Transfer(NamedTuple):
    checked_bytes: int
    seconds: float
    wire_bytes: int
    is_complete: bool
    """If not, the time ran out, and the figures are those so far."""

    @property
    def mbits(self):
        return 8e-6 * self.checked_bytes / self.seconds

    @property
    def wire(self):
        return self.wire_bytes / self.checked_bytes if self.checked_bytes else math.inf


class Live(NamedTuple):
    sent: int
    lost: int
    median_ms: float
    p99_ms: float
    wire: float


def tcp(link, path, congestion="bbr", limit=60.0):
    """Send the file at `path` by TCP. The time runs from connecting to the last byte's arrival."""
    data = Path(path).read_bytes()
    with link.far.entered():
        listener = socket.create_server((link.far.ipv4, PORT))
    with link.near.entered():
        sender = socket.socket()
    sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, congestion.encode())

    def send():
        with contextlib.suppress(OSError):  # the receiver reports how far it got
            sender.settimeout(limit)
            sender.connect((link.far.ipv4, PORT))
            sender.settimeout(max(start + limit - time.monotonic(), 1e-3))
            sender.sendall(data)

    with listener, sender, ThreadPoolExecutor(1) as pool:
        start, before = time.monotonic(), link.forward.offered_bytes
        pool.submit(send)
        checked = _receive_and_check(listener, data, start + limit)
        wire_bytes = int(link.forward.offered_bytes - before)
        return Transfer(checked, time.monotonic() - start, wire_bytes, checked == len(data))


def _receive_and_check(listener, data, deadline):
    checked = 0
    with contextlib.suppress(TimeoutError):
        listener.settimeout(deadline - time.monotonic())
        with listener.accept()[0] as connection:
            while checked < len(data) and (left := deadline - time.monotonic()) > 0:
                connection.settimeout(left)
                part = connection.recv(2**18)
                if not part or not data.startswith(part, checked):
                    raise RuntimeError(f"TCP ended or delivered wrong bytes after {checked}")
                checked += len(part)
    return checked


def uftp(link, path, rate=None, limit=60.0):
    """Send a file by uftp: at `rate` bits a second, or else under its congestion control.

    The time runs from starting the sender until the file has its name at the receiver.
    """
    path, near, far = Path(path), link.near.ipv4, link.far.ipv4
    pace = ["-R", str(int(rate / 1000))] if rate else ["-C", "tfmcc"]
    receiver_id = "0x" + socket.inet_aton(far).hex()
    send = ["uftp", "-M", far, "-I", near, "-H", receiver_id, "-b", str(_UFTP_BLOCK), *pace]
    # With a small write cache, the file shows how far an unfinished transfer got.
    receive = ["uftpd", "-d", "-t", "-I", far, "-B", _UFTP_BUFFER, "-c", "16384"]
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name)
        with running(link.far, [*receive, "-D", folder]):
            wait_for_port(link.far, _UFTP_PORT)
            start, before = time.monotonic(), link.forward.offered_bytes
            with running(link.near, [*send, "-B", _UFTP_BUFFER, path]) as sender:
                while not copy.exists() and time.monotonic() < start + limit:
                    if sender.poll() is not None:  # it has given up
                        break
                    time.sleep(0.005)
                seconds = time.monotonic() - start
                wire_bytes = int(link.forward.offered_bytes - before)
        data = path.read_bytes()
        if copy.exists() and copy.read_bytes() != data:
            raise RuntimeError("uftp delivered wrong bytes")
        parts = [part.read_bytes() for part in Path(folder).rglob("*") if part.is_file()]
        checked = max((_matching_bytes(data, part) for part in parts), default=0)
        return Transfer(checked, seconds, wire_bytes, copy.exists())


def _matching_bytes(data, part):
    """In whole blocks. A block that has not come is a hole, so `data` should be random."""
    blocks = ((at, part[at : at + _UFTP_BLOCK]) for at in range(0, len(part), _UFTP_BLOCK))
    return sum(len(block) for at, block in blocks if data.startswith(block, at))


def srt(link, latency=0.12, options="", **traffic):
    """Carry `datagrams` by srt-live-transmit. `options`, such as `SRT_FEC`, go to both ends."""
    query = f"latency={round(1000 * latency)}" + (f"&{options}" if options else "")
    listen = f"srt://:{PORT}?mode=listener&{query}", f"udp://127.0.0.1:{SINK_PORT}"
    call = f"udp://127.0.0.1:{SOURCE_PORT}", f"srt://{link.far.ipv4}:{PORT}?{query}"
    with running(link.far, ["srt-live-transmit", *listen]):
        wait_for_port(link.far, PORT)
        with running(link.near, ["srt-live-transmit", *call]):
            return datagrams(link, **traffic)


def datagrams(link, rate=5e6, size=1316, seconds=10.0, linger=1.0):
    """Put stamped datagrams through the carrier that runs from `SOURCE_PORT` to `SINK_PORT`.

    The count starts once a probe has come through, and ends `linger` after the last is sent.
    """
    count = round(rate * seconds / (8 * size))
    with link.near.entered():
        source = socket.socket(type=socket.SOCK_DGRAM)
    with link.far.entered():
        sink = socket.socket(type=socket.SOCK_DGRAM)
    with source, sink, ThreadPoolExecutor(1) as pool:
        sink.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**22)
        sink.bind(("127.0.0.1", SINK_PORT))
        _probe(source, sink, size)
        start, before = time.monotonic(), link.forward.offered_bytes
        receiving = pool.submit(_collect, sink, size, start + seconds + linger)
        for number in range(count):
            time.sleep(max(0.0, start + number * seconds / count - time.monotonic()))
            _send_stamped(source, number, size)
        delays = list(receiving.result().values())
    median, p99 = (1000 * np.quantile(delays or [math.nan], [0.5, 0.99])).tolist()
    wire = int(link.forward.offered_bytes - before) / (count * size)
    return Live(count, count - len(delays), median, p99, wire)


def _filler(number, size):
    return (number.to_bytes(4, "little", signed=True) * (size // 4))[: size - _STAMP.size]


def _send_stamped(source, number, size):
    datagram = _STAMP.pack(number, time.monotonic()) + _filler(number, size)
    source.sendto(datagram, ("127.0.0.1", SOURCE_PORT))


def _probe(source, sink, size):
    sink.settimeout(0.1)
    for _ in range(600):
        _send_stamped(source, -1, size)
        with contextlib.suppress(TimeoutError):
            sink.recv(2**16)
            return
    raise TimeoutError("no datagram came through in a minute")


def _collect(sink, size, deadline):
    """The delay of each datagram, by its number."""
    delays = {}
    while time.monotonic() < deadline:
        with contextlib.suppress(TimeoutError):
            datagram = sink.recv(2**16)
            number, sent = _STAMP.unpack_from(datagram)
            if datagram[_STAMP.size :] != _filler(number, size):
                raise RuntimeError(f"datagram {number} came with wrong bytes")
            if number >= 0:
                delays.setdefault(number, time.monotonic() - sent)
    return delays


@contextlib.contextmanager
def running(host, argv):
    """A process on `host`, which is killed on leaving."""
    process = host.popen(argv, **_QUIET)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def wait_for_port(host, port):
    """Wait until something on `host` has bound this UDP port."""
    for _ in range(1000):
        if host.run(["ss", "-Hlun", f"sport = :{port}"]).stdout:
            return
        time.sleep(0.01)
    raise TimeoutError(f"nothing listens on port {port}")
