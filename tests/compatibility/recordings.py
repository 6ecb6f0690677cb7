"""The vectors' container, and what each vector holds. The recordings freeze these contents."""

from hashlib import shake_128
from pathlib import Path

from .reader import Entry

VECTORS = Path(__file__).parent / "vectors" / "v1"
KEY_FILE = VECTORS / "public-test.key"
MTIME_NS = 1_700_000_000_123_456_700


def load(name, folder=VECTORS):
    data, offset, datagrams = (folder / f"{name}.packets").read_bytes(), 0, []
    while offset < len(data):
        end = offset + 2 + int.from_bytes(data[offset : offset + 2], "little")
        datagrams.append(data[offset + 2 : end])
        offset = end
    return datagrams


def save(name, datagrams, folder=VECTORS):
    records = (len(datagram).to_bytes(2, "little") + datagram for datagram in datagrams)
    (folder / f"{name}.packets").write_bytes(b"".join(records))


def noise(label, size):
    return shake_128(str(label).encode()).digest(size)


def messages(count, sizes):
    return [noise(sequence, sizes[sequence % len(sizes)]) for sequence in range(count)]


def file(content, executable=False):
    return Entry("file", content, MTIME_NS, executable)


FOLDER = Entry("folder", b"", MTIME_NS, False)
TREE = {
    "tree": FOLDER,
    "tree/empty folder": FOLDER,
    "tree/empty": file(b""),
    "tree/run.sh": file(b"#!/bin/sh\n", executable=True),
    "tree/été 日本語": FOLDER,
    "tree/été 日本語/🛰.bin": file(noise("tree", 9000)),
}
STREAMS = {
    "stream-small": messages(60, [0, 1, 86, 87, 400, 20]),
    "stream-dealt": messages(150, [0, 9, 200, 30]),
    "stream-degree-9": messages(600, [3, 0, 5]),
    "stream-degree-7": messages(1400, [3, 0, 5]),
    "stream-keyed": messages(30, [0, 1, 300, 20]),
}
TUNNEL_PAYLOADS = messages(40, [12, 0, 300])  # from two applications in turn
BROADCASTS = {
    "files-tree": TREE,
    "files-keyed": TREE,
    "carousel-small": {"small.bin": file(noise("small", 3000))},
    "carousel-dealt": {"dealt.bin": file(noise("dealt", 28_000))},
    "carousel-degree-9": {"large.bin": file(noise("large", 100_000))},
}
PIPE = noise("pipe", 5000)
# Two blocks' worth. It repeats, so that the half-finished folder compresses.
RESUMED = {"resumed.bin": file(noise("resumed", 251) * 3200)}


def key_file_of(name):
    return KEY_FILE if name.endswith("-keyed") else None
