"""Encryption of packet bodies with AES-256-GCM.

A sealed body is the ciphertext, its tag, and a trailer: the session's start time, 8 random bytes,
and a packet counter. The session id and all of the trailer but the counter's last three bytes are
the salt from which the cipher's key is derived. So each session has keys of its own (128 random
bits), each key seals at most 2^24 packets, and the counter keeps nonces apart under one key.
"""

import functools
import itertools
import secrets
import threading
from collections.abc import Iterator

import numpy as np
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from numpy.typing import NDArray

from fecstream.keys import Key
from fecstream.packets import Bytes, Integers, Packets
from fecstream.wire.header import Run
from fecstream.wire.kernels import CHECKSUM_SIZE, HEADER_SIZE

TAG_SIZE, TRAILER_SIZE = 16, 20
OVERHEAD = TAG_SIZE + TRAILER_SIZE
_SALT_SIZE, _NONCE_SIZE = 17, 12  # the trailer's first bytes, and its last
_TRAILER = np.dtype([("prefix", "V12"), ("counter", ">u8")])
_PACKETS_PER_KEY = 2**24
_AUTHENTICATED = HEADER_SIZE - CHECKSUM_SIZE  # the checksum is computed after sealing
_CACHED_CIPHERS = 2048


class Sealer:
    """Seals the packets of one session."""

    def __init__(self, key: Key, session: int, started: int) -> None:
        self._cipher = functools.lru_cache(1)(functools.partial(_derive, key, session))
        self._prefix = (started % 2**32).to_bytes(4) + secrets.token_bytes(8)
        self._counter = 0
        self._counter_lock = threading.Lock()  # a nonce used twice would let packets be forged

    def seal(self, packets: Packets, bodies: Packets) -> None:
        """Write `bodies`, sealed, behind the headers in `packets`."""
        count = len(packets)
        first = self._count_off(count)
        trailers = np.empty(count, _TRAILER)
        trailers["prefix"], trailers["counter"] = self._prefix, np.arange(first, first + count)
        data, places = packets.data, packets.starts + HEADER_SIZE
        tails = places + bodies.lengths + TAG_SIZE
        _fields(data, TRAILER_SIZE)[tails] = trailers.view(f"V{TRAILER_SIZE}")
        encrypt = self._cipher(trailers[0].tobytes()[:_SALT_SIZE]).encrypt_into
        plain = _views(bodies.data, bodies.starts, bodies.starts + bodies.lengths)
        for arguments in _arguments(data, places, tails, plain, _views(data, places, tails)):
            encrypt(*arguments)

    def _count_off(self, count: int) -> int:
        """The first of `count` numbers that nobody else gets."""
        with self._counter_lock:
            if (left := -self._counter % _PACKETS_PER_KEY) < count:
                self._counter += left  # so that one key serves the whole batch
            self._counter += count
            return self._counter - count


class Opener:
    """Opens the packets of any session. It remembers nothing of one that fails."""

    def __init__(self, key: Key) -> None:
        self._key = key
        self._ciphers: dict[tuple[int, bytes], AESGCM] = {}

    def open(self, run: Run) -> Run:
        """The authentic packets of `run`, decrypted."""
        is_long_enough = run.bodies.lengths >= OVERHEAD
        ids, bodies = run.ids[is_long_enough], run.bodies[is_long_enough]
        data, tails = bodies.data, bodies.starts + bodies.lengths - TRAILER_SIZE
        lengths = bodies.lengths - OVERHEAD
        ends = lengths.cumsum()
        plain = Packets(np.empty(lengths.sum(), np.uint8), ends - lengths, lengths)
        sealed, opened = _views(data, bodies.starts, tails), _views(plain.data, plain.starts, ends)
        arguments = enumerate(_arguments(data, bodies.starts, tails, sealed, opened))
        is_authentic, started = np.ones(len(ids), np.bool_), 0
        for salt, same in itertools.groupby(_fields(data, _SALT_SIZE)[tails].tolist()):
            name, count = (run.header.session, salt), len(list(same))
            cipher = self._ciphers.get(name) or _derive(self._key, *name)
            for index, each in itertools.islice(arguments, count):
                try:
                    cipher.decrypt_into(*each)
                except InvalidTag:
                    is_authentic[index] = False
                    count -= 1
            if count:
                started = int.from_bytes(salt[:4])
                self._remember(name, cipher)
        return Run(run.header, ids[is_authentic], plain[is_authentic], started)

    def _remember(self, name: tuple[int, bytes], cipher: AESGCM) -> None:
        if len(self._ciphers) >= _CACHED_CIPHERS:
            self._ciphers.clear()
        self._ciphers[name] = cipher


def _derive(key: Key, session: int, salt: bytes) -> AESGCM:
    salt = session.to_bytes(8, "little") + salt
    return AESGCM(HKDF(SHA256(), 32, salt, b"fecstream 1 packets").derive(bytes(key)))


def _arguments(
    data: Bytes,
    bodies: Integers,
    trailers: Integers,
    inputs: list[memoryview],
    outputs: list[memoryview],
) -> Iterator[tuple[bytes, memoryview, bytes, memoryview]]:
    """What the cipher takes for each packet, given where its body and its trailer begin."""
    nonces = _fields(data, _NONCE_SIZE)[trailers + (TRAILER_SIZE - _NONCE_SIZE)]
    headers = _fields(data, _AUTHENTICATED)[bodies - _AUTHENTICATED]
    return zip(nonces.tolist(), inputs, headers.tolist(), outputs, strict=True)


def _views(data: Bytes, starts: Integers, ends: Integers) -> list[memoryview]:
    view = data.data
    return [view[start:end] for start, end in zip(starts.tolist(), ends.tolist(), strict=True)]


def _fields(data: Bytes, size: int) -> NDArray[np.void]:
    """Item `i` is the `size` bytes from offset `i`, so numpy can gather a field of every packet."""
    return np.ndarray(max(0, len(data) - size + 1), f"V{size}", data, strides=1)
