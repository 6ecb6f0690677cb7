"""Packets made by hand, with checksums that pass."""

import struct

import xxhash

from fecstream.wire.header import Kind


def checksummed(packet):
    return struct.pack("<I", xxhash.xxh64_intdigest(packet[4:]) % 2**32) + packet[4:]


def forge(body=b"", kind=Kind.STREAM, session=1, block=0, seed=0, id=0, k=0, repair=0, version=1):
    place = block | seed << 48
    header = struct.pack("<I2sBBQQIHH", 0, b"fs", version, kind, session, place, id, k, repair)
    return checksummed(header + body)


def frame(data, sequence, fragment=0):
    return struct.pack("<QH", sequence << 16 | fragment, len(data)) + data


def fields(packet):
    """Kind, block, symbol id and k."""
    kind, _, place, id, k = struct.unpack_from("<BQQIH", packet, 7)
    return kind & 0x7F, place % 2**48, id, k
