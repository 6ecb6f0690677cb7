"""Recovers a recorded session, by docs/wire-format.md alone. It shares no code with the package.

It takes a whole recording at once, so it needs none of a live receiver's timers or limits.
"""

import json
import zlib
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from blake3 import blake3

from .reader_codec import code_for
from .reader_packets import (
    FILE_DATA,
    LIVE_FRAME,
    MANIFEST,
    STREAM,
    STREAM_MARK,
    WINDOW_REPAIR,
    Packet,
    integer,
    parse_session,
)
from .reader_window import decode as decode_windows

MORE_FRAGMENTS = 0x8000


class Unrecoverable(Exception):
    """Too few packets arrived, or what they hold is wrong."""


@dataclass(frozen=True)
class Stream:
    messages: dict[int, bytes]  # by sequence; a lost message is absent
    final_count: int | None  # None if no mark says that the stream has ended


@dataclass(frozen=True)
class TunnelDatagram:
    direction: int
    flow: int
    payload: bytes


@dataclass(frozen=True)
class Entry:
    kind: str
    content: bytes
    mtime_ns: int
    executable: bool


def blocks_of(packets: list[Packet], kind: int) -> dict[int, list[Packet]]:
    blocks = defaultdict(list)
    for packet in packets:
        if packet.kind == kind:
            blocks[packet.block].append(packet)
    return dict(blocks)


def source_symbols(block: list[Packet]) -> dict[int, bytes]:
    """All of a block's source symbols if it can be solved, else those that arrived."""
    shapes = {(p.k, p.repair, p.seed, len(p.body)) for p in block if p.k}
    if not shapes:
        return {packet.symbol_id: packet.body for packet in block}
    [(k, repair, seed, size)] = shapes
    symbols = {packet.symbol_id: packet.body.ljust(size, b"\0") for packet in block}
    if solved := code_for(k, repair, seed).solve(symbols):
        return dict(enumerate(solved))
    return {symbol_id: symbol for symbol_id, symbol in symbols.items() if symbol_id < k}


def symbols_by_position(packets: list[Packet], kind: int) -> dict[int, bytes]:
    return {
        first + i: symbol
        for first, block in blocks_of(packets, kind).items()
        for i, symbol in source_symbols(block).items()
    }


def stream_frames(packets: list[Packet]) -> dict[int, bytes]:
    """By docs/live-format.md too."""
    frames = symbols_by_position(packets, STREAM)
    frames |= {p.block + p.symbol_id: p.body for p in packets if p.kind == LIVE_FRAME}
    repair = [(p.symbol_id, p.block, p.k, p.body) for p in packets if p.kind == WINDOW_REPAIR]
    return frames | decode_windows(packets[0].session, frames, repair) if repair else frames


def message_at(frames: dict[int, bytes], position: int) -> bytes | None:
    """The message that starts at this position, if one does and all its fragments are there."""
    payloads: list[bytes] = []
    while frame := frames.get(position + len(payloads)):
        fragment = integer(frame, 0, 2)
        if fragment & ~MORE_FRAGMENTS != len(payloads):
            return None
        payloads.append(frame[10 : 10 + integer(frame, 8, 2)])
        if not fragment & MORE_FRAGMENTS:
            return b"".join(payloads)
    return None


def read_stream(datagrams: Iterable[bytes], key: bytes | None = None) -> Stream:
    packets = parse_session(datagrams, key)
    frames = stream_frames(packets)
    messages = {
        integer(frames[position], 2, 6): message
        for position in sorted(frames)
        if (message := message_at(frames, position)) is not None
    }
    last_marks = (p.body for p in packets if p.kind == STREAM_MARK and p.body[8] == 1)
    return Stream(messages, next((integer(mark, 0, 8) for mark in last_marks), None))


def read_tunnel(datagrams: Iterable[bytes], key: bytes | None = None) -> list[TunnelDatagram]:
    messages = read_stream(datagrams, key).messages.values()
    return [TunnelDatagram(message[0], integer(message, 1, 4), message[5:]) for message in messages]


def manifest_lines(packets: list[Packet]) -> list[dict]:
    manifests = blocks_of(packets, MANIFEST)
    if not manifests:
        raise Unrecoverable("no manifest arrived")
    # A pipe's closing manifest, block 1, replaces its first.
    block = manifests[max(manifests)]
    symbols = source_symbols(block)
    if len(symbols) < block[0].k:
        raise Unrecoverable("too little of the manifest arrived")
    text = zlib.decompressobj().decompress(b"".join(symbols[i] for i in sorted(symbols)))
    return [json.loads(line) for line in text.decode().split("\n")]


def read_broadcast(datagrams: Iterable[bytes], key: bytes | None = None) -> dict[str, Entry]:
    packets = parse_session(datagrams, key)
    heading, *lines = manifest_lines(packets)
    symbols = symbols_by_position(packets, FILE_DATA)
    missing = bytes(heading["symbol_size"])  # The hashes will tell.
    run = b"".join(symbols.get(i, missing) for i in range(max(symbols, default=-1) + 1))
    entries, offset = {}, 0
    for line in lines:
        name, kind, size = line["name"], line.get("kind", "file"), line.get("size", 0)
        content = run[offset : offset + size]
        offset += size
        if kind == "pipe":
            raise Unrecoverable("the pipe's closing manifest did not arrive")
        if kind == "file" and blake3(content).hexdigest() != line["blake3"]:
            raise Unrecoverable(f"{name} does not match its hash")
        entries[name] = Entry(kind, content, line.get("mtime_ns", 0), line.get("executable", False))
    return entries
