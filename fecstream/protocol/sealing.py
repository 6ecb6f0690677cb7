"""Encryption of packet bodies with AES-256-GCM.

A sealed body is the ciphertext, its tag, and a trailer: the session's start time, 8 random bytes,
and a packet counter. The session id and all of the trailer but the counter's last three bytes are
the salt from which the cipher's key is derived. So each session has keys of its own (128 random
bits), each key seals at most 2^24 packets, and the counter keeps nonces apart under one key.
"""

import functools
import secrets

import numpy as np
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from fecstream.keys import Key
from fecstream.packets import Packets
from fecstream.protocol.kernels import CHECKSUM_SIZE, HEADER_SIZE
from fecstream.protocol.wire import Run

TAG_SIZE, TRAILER_SIZE, NONCE_SIZE = 16, 20, 12
OVERHEAD = TAG_SIZE + TRAILER_SIZE
_UNSALTED = 3  # the counter's last bytes
_AUTHENTICATED = HEADER_SIZE - CHECKSUM_SIZE  # the checksum is computed after sealing
_CACHED_CIPHERS = 2048


def _derive(key: Key, session: int, salt: bytes) -> AESGCM:
    salt = session.to_bytes(8, "little") + salt
    return AESGCM(HKDF(SHA256(), 32, salt, b"fecstream 1 packets").derive(bytes(key)))


class Sealer:
    """Seals the packets of one session."""

    def __init__(self, key: Key, session: int, started: int) -> None:
        self._cipher = functools.lru_cache(1)(functools.partial(_derive, key, session))
        self._prefix = (started % 2**32).to_bytes(4, "big") + secrets.token_bytes(8)
        self._counter = 0

    def seal(self, packets: Packets) -> None:
        """Encrypt in place. Each packet ends in `OVERHEAD` spare bytes."""
        data = packets.data.data
        first, self._counter = self._counter, self._counter + len(packets)
        bodies = (packets.starts + HEADER_SIZE).tolist()
        ends = (packets.starts + packets.lengths).tolist()
        for counter, (body, end) in enumerate(zip(bodies, ends, strict=True), first):
            trailer = self._prefix + counter.to_bytes(8, "big")
            plain, header = data[body : end - OVERHEAD], data[body - _AUTHENTICATED : body]
            cipher = self._cipher(trailer[:-_UNSALTED])
            data[body:end] = cipher.encrypt(trailer[-NONCE_SIZE:], plain, header) + trailer


class Opener:
    """Opens the packets of any session. It remembers nothing of one that fails."""

    def __init__(self, key: Key) -> None:
        self._key = key
        self._ciphers: dict[tuple[int, bytes], AESGCM] = {}

    def open(self, run: Run) -> Run:
        """The authentic packets of `run`, decrypted."""
        session, data = run.header.session, run.bodies.data.data
        ends = (run.bodies.starts + run.bodies.lengths).tolist()
        authentic = np.zeros(len(ends), np.bool_)
        bodies, started = [], b""
        for index, (body, end) in enumerate(zip(run.bodies.starts.tolist(), ends, strict=True)):
            if end - body < OVERHEAD:
                continue
            trailer = data[end - TRAILER_SIZE : end].tobytes()
            name = (session, trailer[:-_UNSALTED])
            known = self._ciphers.get(name)
            cipher = known or _derive(self._key, *name)
            sealed, header = data[body : end - TRAILER_SIZE], data[body - _AUTHENTICATED : body]
            try:
                bodies.append(cipher.decrypt(trailer[-NONCE_SIZE:], sealed, header))
            except InvalidTag:
                continue
            authentic[index], started = True, trailer
            if known is None:
                if len(self._ciphers) >= _CACHED_CIPHERS:
                    self._ciphers.clear()
                self._ciphers[name] = cipher
        return Run(run.header, run.ids[authentic], Packets.of(bodies), int.from_bytes(started[:4]))
