"""Packets and keys, written from docs/wire-format.md. It shares no code with the package."""

from collections.abc import Iterable
from dataclasses import dataclass

import xxhash
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

STREAM, STREAM_MARK, FILE_DATA, MANIFEST, BROADCAST_END, PROBE, REPORT = range(1, 8)
LIVE_FRAME, WINDOW_REPAIR = 8, 9
KINDS = [*range(1, 8), LIVE_FRAME, WINDOW_REPAIR]
SEALED = 0x80
HEADER_SIZE = 32
TRAILER_SIZE = 20


@dataclass(frozen=True)
class Packet:
    kind: int
    session: int
    block: int
    seed: int
    symbol_id: int
    k: int
    repair: int
    body: bytes


def integer(data: bytes, offset: int, size: int) -> int:
    return int.from_bytes(data[offset : offset + size], "little")


def parse_key(key_file: str) -> bytes:
    return bytes.fromhex(key_file.strip().removeprefix("fecstream-key-1:"))


def unseal(datagram: bytes, key: bytes) -> bytes:
    """The plain body. Raises InvalidTag if the key is wrong."""
    trailer = datagram[-TRAILER_SIZE:]
    salt = datagram[8:16] + trailer[:17]
    cipher = AESGCM(HKDF(SHA256(), 32, salt, b"fecstream 1 packets").derive(key))
    sealed = datagram[HEADER_SIZE:-TRAILER_SIZE]
    return cipher.decrypt(trailer[-12:], sealed, datagram[4:HEADER_SIZE])


def parse_packet(datagram: bytes, key: bytes | None = None) -> Packet | None:
    """None for a datagram that a receiver drops."""
    if len(datagram) < HEADER_SIZE or datagram[4:7] != b"fs\x01":
        return None
    if integer(datagram, 0, 4) != xxhash.xxh64_intdigest(datagram[4:]) & 0xFFFFFFFF:
        return None
    kind, is_sealed = datagram[7] & ~SEALED, bool(datagram[7] & SEALED)
    if kind not in KINDS or is_sealed != (key is not None):
        return None
    return Packet(
        kind=kind,
        session=integer(datagram, 8, 8),
        block=integer(datagram, 16, 6),
        seed=integer(datagram, 22, 2),
        symbol_id=integer(datagram, 24, 4),
        k=integer(datagram, 28, 2),
        repair=integer(datagram, 30, 2),
        body=datagram[HEADER_SIZE:] if key is None else unseal(datagram, key),
    )


def parse_session(datagrams: Iterable[bytes], key: bytes | None = None) -> list[Packet]:
    packets = [packet for datagram in datagrams if (packet := parse_packet(datagram, key))]
    if len({packet.session for packet in packets}) > 1:
        raise ValueError("the packets are of several sessions")
    return packets
