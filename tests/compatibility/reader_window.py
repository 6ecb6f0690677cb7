"""A slow, plain sliding-window code, written from docs/codec-format.md.

It shares no code with the package, forgets nothing, and solves everything afresh each time.
"""

from .reader_codec import TIMES, draw, inverse, symbol_key, total_of


def factors(seed: int, number: int, first: int, count: int) -> dict[int, int]:
    key = symbol_key(seed, 1024 + number)
    return {first + c: 1 + draw(key, c, 255) for c in range(count)}


def scaled(symbol: bytes, factor: int, size: int) -> bytes:
    return symbol.ljust(size, b"\0").translate(TIMES[factor])


def encode(seed: int, number: int, first: int, count: int, frames) -> bytes:
    terms = [(frames[at], factor) for at, factor in factors(seed, number, first, count).items()]
    size = max(1, *(len(frame) for frame, _ in terms))
    return total_of([scaled(frame, factor, size) for frame, factor in terms])


def decode(
    seed: int, frames: dict[int, bytes], repair: list[tuple[int, int, int, bytes]]
) -> dict[int, bytes]:
    """The missing frames that `repair` determines, with zeros after their ends.

    Each repair symbol is its number, first position, count and bytes.
    """
    equations = [(factors(seed, *name), symbol) for *name, symbol in repair]
    missing = sorted({at for terms, _ in equations for at in terms} - set(frames))
    size = max(map(len, [b"", *frames.values(), *(symbol for _, symbol in equations)]))
    rows = []
    for terms, symbol in equations:
        known = [scaled(frames[at], factor, size) for at, factor in terms.items() if at in frames]
        left = bytes(terms.get(at, 0) for at in missing)
        rows.append(left + total_of([scaled(symbol, 1, size), *known]))

    pivots: dict[int, bytes] = {}
    for c in range(len(missing)):
        if found := next((row for row in rows if row[c]), None):
            pivot = found.translate(TIMES[inverse(found[c])])
            rows = [without(c, pivot, row) for row in rows]
            pivots = {other: without(c, pivot, row) for other, row in pivots.items()} | {c: pivot}
    width = len(missing)
    return {
        missing[c]: row[width:] for c, row in pivots.items() if row[:width].count(0) == width - 1
    }


def without(column: int, pivot: bytes, row: bytes) -> bytes:
    return total_of([row, pivot.translate(TIMES[row[column]])])
