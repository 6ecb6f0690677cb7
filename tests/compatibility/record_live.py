"""Records the live vectors that are absent: python -m tests.compatibility.record_live"""

import random

from tests.streams.duplex import Duplex, message

from .reader_packets import parse_key
from .recordings import KEY_FILE, VECTORS, load, save

FOLDER = VECTORS.with_name("live")
SIZES = [0, 1, 86, 87, 300, 20] * 20
MESSAGES = [message(sequence, size) for sequence, size in enumerate(SIZES)]
OPTIONS = {
    "windows": {"latency": 0.2, "loss": 0.25},
    "windows-keyed": {"latency": 0.2, "loss": 0.25, "key": parse_key(KEY_FILE.read_text())},
    "resent": {"latency": 0.4, "feedback": True},
}


def record(name):
    """What arrives over a link that loses 15%."""
    world, chance, arrived = Duplex(packet_size=128, **OPTIONS[name]), random.Random(1), []
    station = world.add_receiver({"delay": 0.005})
    station.drop = lambda packet: chance.random() < 0.15 or arrived.append(packet)
    for size in SIZES:
        world.send(1, rate=200, size=size)
    world.close()
    return arrived


def recorded(name):
    return load(name, FOLDER)


if __name__ == "__main__":
    for each in OPTIONS:
        if not (FOLDER / f"{each}.packets").exists():
            save(each, record(each), FOLDER)
