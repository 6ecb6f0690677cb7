"""A slow, plain decoder, written from docs/codec-format.md. It shares no code with the package."""

from functools import cached_property, reduce
from math import isqrt
from operator import xor

MASK_64 = 2**64 - 1
PARITY_REMAINDERS = [15, 7, 11, 3, 13, 5, 9, 1, 0, 8, 4, 12, 2, 10, 6, 14]


def output(key: int, n: int) -> int:
    x = (key + (n + 1) * 0x9E3779B97F4A7C15) & MASK_64
    x = ((x ^ (x >> 30)) * 0xBF58476D1CE4E5B9) & MASK_64
    x = ((x ^ (x >> 27)) * 0x94D049BB133111EB) & MASK_64
    return x ^ (x >> 31)


def draw(key: int, n: int, bound: int) -> int:
    return ((output(key, n) >> 32) * bound) >> 32


def shuffled(key: int, count: int) -> list[int]:
    order = [0] * count
    for i in range(count):
        j = draw(key, i, i + 1)
        order[i] = order[j]
        order[j] = i
    return order


def symbol_key(seed: int, symbol_id: int) -> int:
    return output(seed, 6 + symbol_id)


def ceil_div(x: int, y: int) -> int:
    return -(-x // y)


def multiply(x: int, y: int) -> int:
    product = 0
    for bit in range(8):
        if y >> bit & 1:
            product ^= x
        x = (x << 1) ^ (0x11D if x & 0x80 else 0)
    return product


TIMES = [bytes(multiply(x, y) for y in range(256)) for x in range(256)]


def inverse(x: int) -> int:
    return TIMES[x].index(1)


def total_of(symbols: list[bytes]) -> bytes:
    return reduce(xor, map(int.from_bytes, symbols)).to_bytes(len(symbols[0]))


class SmallCode:
    """Dense, over GF(256). An equation is one byte for each source symbol."""

    def __init__(self, k: int, seed: int) -> None:
        self.k, self.seed = k, seed

    def equation(self, symbol_id: int) -> bytes:
        if symbol_id < self.k:
            return bytes(c == symbol_id for c in range(self.k))
        if symbol_id < 256:
            return bytes(inverse(symbol_id ^ c) for c in range(self.k))
        key = symbol_key(self.seed, symbol_id)
        return bytes(1 + draw(key, c, 255) for c in range(self.k))

    def encode(self, source: list[bytes], symbol_id: int) -> bytes:
        terms = zip(source, self.equation(symbol_id), strict=True)
        return total_of([symbol.translate(TIMES[factor]) for symbol, factor in terms])

    def solve(self, symbols: dict[int, bytes]) -> list[bytes] | None:
        rows = [self.equation(symbol_id) + symbol for symbol_id, symbol in symbols.items()]
        for c in range(self.k):
            found = next((r for r in range(c, len(rows)) if rows[r][c]), None)
            if found is None:
                return None
            rows[c], rows[found] = rows[found], rows[c]
            pivot = rows[c] = rows[c].translate(TIMES[inverse(rows[c][c])])
            for r, row in enumerate(rows):
                if r != c and row[c]:
                    scaled = pivot.translate(TIMES[row[c]])
                    rows[r] = bytes(x ^ y for x, y in zip(row, scaled, strict=True))
        return [row[self.k :] for row in rows[: self.k]]


def dealt_rows(columns: list[int], key: int, m: int) -> list[int]:
    d = min(m, (m // 2) | 1, 11)
    rows = [0] * m
    deck = list(range(m))
    for c, column in enumerate(columns):
        for t in range(d):
            j = t + draw(key, c * d + t, m - t)
            deck[t], deck[j] = deck[j], deck[t]
            rows[deck[t]] ^= column
    return rows


def quasi_cyclic_shape(k: int, m: int) -> tuple[int, int, int]:
    d = 9 if m < 768 or 5 * m > 3 * k else 7
    return d, d + 1, ceil_div(m, d + 1)


def place_of(c: int, k: int, z: int) -> tuple[int, int]:
    y = (c * z) // k
    return y, c - ceil_div(y * k, z)


def source_order(k: int, m: int, seed: int) -> list[int]:
    _, a, z = quasi_cyclic_shape(k, m)
    split = k - (a + 1) * z
    if m < 256 or split < 0:
        return shuffled(output(seed, 0), k)
    early = iter(shuffled(output(seed, 0), split))
    late = iter(shuffled(output(seed, 4), k - split))
    return [split + next(late) if place_of(c, k, z)[1] <= a else next(early) for c in range(k)]


def quasi_cyclic_rows(columns: list[int], key: int, m: int) -> list[int]:
    k = len(columns)
    d, a, z = quasi_cyclic_shape(k, m)
    largest_shift = min(max(isqrt(9 * z), 63), z - 1)
    rows = [0] * (a * z)
    for c, column in enumerate(columns):
        y, j = place_of(c, k, z)
        for t in range(d):
            shift = draw(key, j * d + t, largest_shift + 1)
            rows[((y - shift) % z) * a + (j + t) % a] ^= column
    return rows


def chain(columns: list[int], key: int, m: int, wide_seed: int | None = None) -> list[int]:
    elements = dealt_rows(columns, key, m) if m < 256 else quasi_cyclic_rows(columns, key, m)
    wide = 0 if wide_seed is None else isqrt(len(elements))
    n = len(elements) - wide - 1
    for r in range(1, len(elements)):
        elements[r] ^= elements[r - 1]
        for t in range(wide // 4 if r > n else 0):
            wide_key = output(output(wide_seed, 5), r)
            elements[r] ^= elements[pick(wide_key, 1 + t, t, wide // 4, n, n)]
    return elements


def pick(key: int, n: int, part: int, parts: int, window: int, count: int) -> int:
    low = (part * window) // parts
    high = ((part + 1) * window) // parts
    return (draw(key, 0, count) + low + draw(key, n, high - low)) % count


class LargeCode:
    """Sparse, over GF(2). An equation is an integer whose bit i stands for source symbol i."""

    def __init__(self, k: int, repair: int, seed: int) -> None:
        self.k, self.repair, self.seed = k, repair, seed
        self.columns = [1 << i for i in source_order(k, min(repair, k), seed)]

    @cached_property
    def parity(self) -> list[int]:
        elements = chain(self.columns, output(self.seed, 2), min(self.repair, self.k), self.seed)
        rows = shuffled(output(self.seed, 1), len(elements) - isqrt(len(elements)))
        order = [r for remainder in PARITY_REMAINDERS for r in rows if r % 16 == remainder]
        return [elements[r] for r in order] + elements[len(rows) :]

    @cached_property
    def precode(self) -> list[int]:
        return chain(self.columns, output(self.seed, 3), max(self.k // 4, 64))

    def fountain(self, symbol_id: int) -> int:
        k, h = self.k, len(self.precode)
        reach = min(8 * isqrt(k), k)
        key = symbol_key(self.seed, symbol_id)
        total = 0
        wide, q, window = isqrt(len(self.parity)), 3, (reach * h) // k
        if k + self.repair - wide <= symbol_id < k + self.repair:
            q, window = 3 + wide // 4, h
        for t in range(q):
            total ^= self.precode[pick(key, 5 + t, t, q, window, h)]
        w = 1 + draw(key, 1, 3)
        for t in range(w):
            total ^= self.columns[pick(key, 2 + t, t, w, reach, k)]
        return total

    def equation(self, symbol_id: int) -> int:
        if symbol_id < self.k:
            return 1 << symbol_id
        if symbol_id < self.k + len(self.parity):
            return self.parity[symbol_id - self.k]
        return self.fountain(symbol_id)

    def encode(self, source: list[bytes], symbol_id: int) -> bytes:
        equation = self.equation(symbol_id)
        terms = [symbol for i, symbol in enumerate(source) if equation >> i & 1]
        return total_of([bytes(len(source[0])), *terms])

    def solve(self, symbols: dict[int, bytes]) -> list[bytes] | None:
        by_highest_bit: dict[int, tuple[int, int]] = {}
        for symbol_id, symbol in sorted(symbols.items()):
            equation, value = self.equation(symbol_id), int.from_bytes(symbol)
            while (highest := equation.bit_length() - 1) in by_highest_bit:
                equation ^= by_highest_bit[highest][0]
                value ^= by_highest_bit[highest][1]
            if equation:
                by_highest_bit[highest] = equation, value
        if len(by_highest_bit) < self.k:
            return None
        source: list[int] = []
        for i in range(self.k):
            equation, value = by_highest_bit[i]
            equation ^= 1 << i
            while equation:
                highest = equation.bit_length() - 1
                value ^= source[highest]
                equation ^= 1 << highest
            source.append(value)
        size = len(next(iter(symbols.values())))
        return [value.to_bytes(size) for value in source]


def code_for(k: int, repair: int, seed: int) -> SmallCode | LargeCode:
    if k <= 64 or (repair <= 64 and k + repair <= 256):
        return SmallCode(k, seed)
    return LargeCode(k, repair, seed)
