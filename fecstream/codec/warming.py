"""Tiny blocks that between them call every kernel of the default block codes and their sizing."""

import numpy as np

from fecstream.codec import seeds, window
from fecstream.codec.code import Code
from fecstream.codec.decoder import place_source
from fecstream.codec.sizing import failure_chance


def warm_up() -> None:
    """Load or compile the kernels of the block codes and of the sliding-window code."""
    for step in encode_parity, encode_fountain, encode_small, decode_binary, decode_small, size:
        step()
    seeds.warm_up()
    window.warm_up()


def encode_parity() -> None:
    Code(300, 10).encode(np.zeros((300, 1), np.uint8))


def encode_fountain() -> None:
    Code(300, 10).encode(np.zeros((300, 1), np.uint8), round=1)


def encode_small() -> None:
    Code(1, 1).encode(np.zeros((1, 1), np.uint8))


def decode_binary() -> None:
    _decode_zeros(Code(300, 10), first=100, end=450)  # with the fountain, and a dense core


def decode_small() -> None:
    _decode_zeros(Code(2, 2), first=2, end=4)


def decode_scattered() -> None:
    nothing = np.zeros(0, np.int64)
    place_source(Code(1, 1).decoder(1), nothing, nothing, nothing)


def size() -> None:
    failure_chance(1, 1, 0.5)


def _decode_zeros(code: Code, first: int, end: int) -> None:
    decoder = code.decoder(1)
    for ids in range(end - 1, end), range(first, end - 1):
        decoder.add(ids, np.zeros((len(ids), 1), np.uint8))
