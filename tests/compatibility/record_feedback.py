"""Records the exchanges that are missing: python -m tests.compatibility.record_feedback"""

import os
import tempfile
from pathlib import Path
from unittest import mock

from fecstream import Key
from fecstream.files.sending.feedback import core
from tests.files.two_way import TwoWay

from . import recordings
from .recordings import KEY_FILE, MTIME_NS, file, key_file_of, noise

FOLDER = "../feedback-v1"
NAMES = ["file", "file-keyed", "refused"]
CONTENT = {"data.bin": file(noise("feedback", 30_000))}
BLOCK_LENGTH = 50


def load(name):
    return recordings.load(f"{FOLDER}/{name}")


def record(name):
    """What one of two receivers hears and sends, in virtual time."""
    key = key_file_of(name) and Key.read(KEY_FILE)
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(core, "_LONGEST_BLOCK", BLOCK_LENGTH),
        TwoWay() as net,
    ):
        path = Path(folder, "data.bin")
        path.write_bytes(CONTENT[path.name].content)
        os.utime(path, ns=(MTIME_NS, MTIME_NS))
        member, _ = (net.add(Path(folder, out), {"loss": 0.2}, key=key) for out in "ab")
        net.send(path, key=key, packet_size=256, receivers=2, rate="500k")
        if name == "refused":
            path.write_bytes(bytes(30_000))
            net.broadcast.source.release = lambda end: None  # or the sender would notice first
        net.run()
    return [packet for batch in member.traffic for packet in batch.to_list()]


if __name__ == "__main__":
    for name in NAMES:
        if not (recordings.VECTORS / FOLDER / f"{name}.packets").exists():
            recordings.save(f"{FOLDER}/{name}", record(name))
