"""Encryption of packet bodies with AES-256-GCM.

A sealed body is the ciphertext, its tag, and a trailer: the session's start time, 8 random bytes,
and a packet counter. The session id and all of the trailer but the counter's last three bytes are
the salt from which the cipher's key is derived. So each session has keys of its own (128 random
bits), each key seals at most 2^24 packets, and the counter keeps nonces apart under one key.
"""

import functools
import secrets
import threading

import numpy as np
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from numpy.typing import NDArray

from fecstream.keys import Key
from fecstream.packets import Bytes, Packets
from fecstream.wire import staging
from fecstream.wire.header import Run
from fecstream.wire.kernels import HEADER_SIZE, SALT_SIZE, TRAILER_SIZE

TAG_SIZE = 16
OVERHEAD = TAG_SIZE + TRAILER_SIZE
_TRAILER = np.dtype([("prefix", "V12"), ("counter", ">u8")])
_PACKETS_PER_KEY = 2**24
_CACHED_CIPHERS = 2048
_SEALING = staging.Margins(input=OVERHEAD, output=TRAILER_SIZE)
_OPENING = staging.Margins(input=TRAILER_SIZE, output=OVERHEAD)

_Name = tuple[int, bytes]  # of a cipher: the session and the salt


class Sealer:
    """Seals the packets of one session."""

    def __init__(self, key: Key, session: int, started: int) -> None:
        self._cipher = functools.lru_cache(1)(functools.partial(_derive, key, session))
        self._prefix = (started % 2**32).to_bytes(4) + secrets.token_bytes(8)
        self._counter = 0
        self._counter_lock = threading.Lock()  # a nonce used twice would let packets be forged

    def seal(self, packets: Packets) -> None:
        """Encrypt their bodies in place. Each has `OVERHEAD` bytes of room at its end."""
        data, starts, lengths, count = packets.data, packets.starts, packets.lengths, len(packets)
        first = self._count_off(count)
        trailers = np.empty(count, _TRAILER)
        trailers["prefix"], trailers["counter"] = self._prefix, np.arange(first, first + count)
        places = starts + (lengths - TRAILER_SIZE)
        _fields(data, TRAILER_SIZE)[places] = trailers.view(f"V{TRAILER_SIZE}")
        cipher = self._cipher(trailers[0].tobytes()[:SALT_SIZE])
        sealed = Packets(data, starts + HEADER_SIZE, lengths - (HEADER_SIZE + TRAILER_SIZE))
        staging.apply(cipher.encrypt_into, _SEALING, packets, sealed)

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
        self._ciphers: dict[_Name, AESGCM] = {}

    def open(self, run: Run) -> Run:
        """The authentic packets of `run`, decrypted. They are taken to have the first's salt."""
        is_long_enough = run.bodies.lengths >= OVERHEAD
        ids, bodies = run.ids[is_long_enough], run.bodies[is_long_enough]
        if not len(ids):
            return Run(run.header, ids, bodies)
        trailer = bodies.starts.item(0) + bodies.lengths.item(0) - TRAILER_SIZE
        name = run.header.session, bodies.data[trailer : trailer + SALT_SIZE].tobytes()
        cipher = self._ciphers.get(name) or _derive(self._key, *name)
        lengths = bodies.lengths - OVERHEAD
        ends = lengths.cumsum()
        plain = Packets(np.empty(ends.item(-1), np.uint8), ends - lengths, lengths)
        packets = Packets(bodies.data, bodies.starts - HEADER_SIZE, bodies.lengths + HEADER_SIZE)
        if failures := staging.apply(cipher.decrypt_into, _OPENING, packets, plain):
            authentic = np.delete(np.arange(len(ids)), failures)
            ids, plain = ids[authentic], plain[authentic]
        if len(ids):
            self._remember(name, cipher)
        return Run(run.header, ids, plain, started=int.from_bytes(name[1][:4]))

    def _remember(self, name: _Name, cipher: AESGCM) -> None:
        if len(self._ciphers) >= _CACHED_CIPHERS:
            self._ciphers.clear()
        self._ciphers[name] = cipher


def _derive(key: Key, session: int, salt: bytes) -> AESGCM:
    salt = session.to_bytes(8, "little") + salt
    return AESGCM(HKDF(SHA256(), 32, salt, b"fecstream 1 packets").derive(bytes(key)))


def _fields(data: Bytes, size: int) -> NDArray[np.void]:
    """Item `i` is the `size` bytes from offset `i`, so numpy can gather a field of every packet."""
    return np.ndarray(max(0, len(data) - size + 1), f"V{size}", data, strides=1)
