"""Records the vectors that are missing, on loopback: python -m tests.compatibility.record"""

import asyncio
import io
import os
import random
import re
import socket
import subprocess
import sys
import tempfile
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import fecstream
from tests.files.simulation import Station

from . import recordings
from .reader_packets import FILE_DATA, MANIFEST, integer
from .recordings import KEY_FILE, VECTORS, key_file_of

LINK = {"packet_size": 128, "rate": "10M"}
STREAM_OPTIONS = {
    "stream-small": {"block_size": 32, "repair": 0.75},
    "stream-dealt": {"block_size": 300, "repair": 0.5},
    "stream-degree-9": {"block_size": 600, "repair": 0.5},
    "stream-degree-7": {"block_size": 1400, "repair": 0.56},
    "stream-keyed": {"block_size": 32, "repair": 0.75},
}
BROADCAST_OPTIONS = {
    "files-tree": {"repair": 0.6},
    "files-keyed": {"repair": 0.6},
    "carousel-small": {"repair": 0.75, "passes": 6},
    "carousel-dealt": {"repair": 0.5, "passes": 2},
    "carousel-degree-9": {"repair": 0.4, "passes": 2},
}


def capture(send):
    """The datagrams that `send(address)` sends."""
    datagrams = []
    with socket.socket(type=socket.SOCK_DGRAM) as listener, ThreadPoolExecutor(1) as pool:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**22)
        listener.bind(("127.0.0.1", 0))
        listener.settimeout(0.2)
        sending = pool.submit(send, listener.getsockname())
        deadline = time.monotonic() + 60
        while time.monotonic() < deadline:
            was_done = sending.done()
            try:
                datagrams.append(listener.recv(65535))
            except TimeoutError:
                if was_done:
                    break
        sending.result()
    return datagrams


def lose(datagrams, share=0.2):
    chance = random.Random(1).random
    return [datagram for datagram in datagrams if chance() >= share]


def kind_of(datagram):
    return datagram[7] & 0x7F


def pass_of(datagram):
    return integer(datagram, 24, 4) // (integer(datagram, 28, 2) + integer(datagram, 30, 2))


def from_pass(datagrams, number):
    """What a receiver hears if it joins as that pass, counted from 0, begins."""
    starts = (
        i for i, d in enumerate(datagrams) if kind_of(d) == FILE_DATA and pass_of(d) == number
    )
    return datagrams[next(starts) :]


def key_of(name):
    return fecstream.Key.read(KEY_FILE) if key_file_of(name) else None


def record_stream(name):
    async def send(address):
        options = LINK | STREAM_OPTIONS[name] | {"key": key_of(name), "max_delay": 1}
        async with fecstream.open_sender(address, **options) as sender:
            await sender.send_many(recordings.STREAMS[name])

    return lose(capture(lambda address: asyncio.run(send(address))))


def record_tunnel():
    def send(address):
        command = [sys.executable, "-m", "fecstream", "tunnel", "client", "--repair", "100%"]
        command += ["--listen", "127.0.0.1:0", "--to", f"127.0.0.1:{address[1]}"]
        command += ["--packet-size", "128"]
        with (
            subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as client,
            socket.socket(type=socket.SOCK_DGRAM) as first,
            socket.socket(type=socket.SOCK_DGRAM) as second,
        ):
            try:
                line = next(line for line in client.stderr if "listening on" in line)
                port = int(re.search(r"listening on \S+:(\d+)", line)[1])
                for number, payload in enumerate(recordings.TUNNEL_PAYLOADS):
                    (first, second)[number % 2].sendto(payload, ("127.0.0.1", port))
                    time.sleep(0.001)
                time.sleep(0.3)
            finally:
                client.terminate()

    return lose(capture(send))


def capture_files(content, **options):
    return capture(lambda to: asyncio.run(fecstream.send_files(content, to, **LINK | options)))


def capture_entries(entries, **options):
    with tempfile.TemporaryDirectory() as folder:
        for name, entry in entries.items():
            path = Path(folder, name)
            if entry.kind == "folder":
                path.mkdir()
            else:
                path.write_bytes(entry.content)
                path.chmod(0o755 if entry.executable else 0o644)
        for name, entry in entries.items():
            os.utime(Path(folder, name), ns=(entry.mtime_ns, entry.mtime_ns))
        return capture_files(list(Path(folder).iterdir()), **options)


def record_broadcast(name):
    options = BROADCAST_OPTIONS[name]
    datagrams = capture_entries(recordings.BROADCASTS[name], key=key_of(name), **options)
    if "passes" in options:
        datagrams = from_pass(datagrams, options["passes"] - 1)
    return lose(datagrams)


def record_pipe():
    return lose(capture_files(io.BytesIO(recordings.PIPE), repair=0.75))


def record_resumption():
    """Stop a receiver with one block written and one nearly whole; return what finishes it."""
    datagrams = capture_entries(recordings.RESUMED, repair=0.05, passes=2)
    second_pass = from_pass(datagrams, 1)
    first_pass = datagrams[: -len(second_pass)]

    def is_of_last_block(datagram):
        return kind_of(datagram) == FILE_DATA and integer(datagram, 16, 6) > 0

    last_block = list(filter(is_of_last_block, first_pass))
    lost = set(last_block[integer(last_block[0], 28, 2) - 20 :])
    with tempfile.TemporaryDirectory() as folder:
        with Station(Path(folder)) as station:
            station.hear(datagram for datagram in first_pass if datagram not in lost)
        with zipfile.ZipFile(VECTORS / "resume.zip", "w") as archive:
            for path in sorted(filter(Path.is_file, Path(folder).rglob("*"))):
                member = zipfile.ZipInfo(path.relative_to(folder).as_posix())
                archive.writestr(member, path.read_bytes(), zipfile.ZIP_DEFLATED)
    manifest = [datagram for datagram in second_pass if kind_of(datagram) == MANIFEST]
    return manifest[:10] + list(filter(is_of_last_block, second_pass))[:150]


def main():
    if not KEY_FILE.exists():
        KEY_FILE.write_text(f"fecstream-key-1:{bytes(range(32)).hex()}\n")
    recorders = {name: (record_stream, name) for name in STREAM_OPTIONS}
    recorders |= {name: (record_broadcast, name) for name in BROADCAST_OPTIONS}
    recorders |= {"pipe": (record_pipe,), "resume": (record_resumption,)}
    recorders |= {"tunnel": (record_tunnel,)}
    for name, (record, *arguments) in recorders.items():
        if not (VECTORS / f"{name}.packets").exists():
            recordings.save(name, record(*arguments))


if __name__ == "__main__":
    main()
