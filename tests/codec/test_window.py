"""The sliding-window code, judged by the plain dense solver of the independent reader."""

import random
import re
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fecstream.codec.window import MAX_WINDOW, Window, WindowDecoder, WindowEncoder, longest_window
from fecstream.codec.window.code import HISTORY, HISTORY_BYTES, MAX_WINDOW_BYTES
from fecstream.errors import ArgumentError
from tests.compatibility import reader_window

PAGE = Path(__file__).parents[2] / "docs" / "codec-format.md"
SEED = 7


def encoder_of(frames, first=0):
    encoder = WindowEncoder(SEED)
    encoder.add(first, frames)
    return encoder


def stripped(frames):
    return {position: frame.rstrip(b"\0") for position, frame in frames.items()}


def give_repair(decoder, encoder, window, number, count):
    recovered = {}
    for index, symbol in enumerate(encoder.repair(window, number, count)):
        recovered |= decoder.add_repair(window, number + index, symbol.tobytes())
    return recovered


def test_the_documented_vectors_hold():
    frames = [bytes([(i * i + 1) % 256]) * (1 + i % 4) for i in range(1100)]
    rows = re.findall(r"\| (\d+) \| (\d+) to (\d+) \| `([0-9a-f ]+)` \|", PAGE.read_text("utf-8"))
    assert len(rows) == 4
    for *numbers, text in rows:
        number, first, last = map(int, numbers)
        symbol = bytes.fromhex(text)
        assert encoder_of(frames).repair(Window(first, last + 1), number).tobytes() == symbol
        assert reader_window.encode(SEED, number, first, last + 1 - first, frames) == symbol


@settings(max_examples=150)
@given(seed=st.integers(0, 2**32), start=st.sampled_from([0, HISTORY - 9, 2**48]))
def test_each_frame_comes_once_and_as_soon_as_a_dense_solver_finds_it(seed, start):
    rng = random.Random(seed)
    sizes = rng.choices([0, 1, 5, 63, 64, 257, 600], k=rng.randint(1, 24))
    frames = {start + index: rng.randbytes(size) for index, size in enumerate(sizes)}
    encoder, decoder = encoder_of(frames.values(), start), WindowDecoder(SEED)
    arrivals = rng.choices(list(frames), k=rng.randint(0, len(frames)))
    for number in range(rng.randint(1, len(frames) + 2)):
        first, end = sorted(rng.sample(range(start, start + len(frames) + 1), 2))
        arrivals += [(number, Window(first, end))] * rng.choice([1, 1, 2])
    rng.shuffle(arrivals)

    source, repair, recovered = {}, [], {}
    for arrival in arrivals:
        if isinstance(arrival, int):
            source[arrival] = frames[arrival]
            new = decoder.add_source([(arrival, frames[arrival])])
        else:
            number, window = arrival
            symbol = encoder.repair(window, number).tobytes()
            repair.append((number, window.first, window.length, symbol))
            new = decoder.add_repair(window, number, symbol)
        assert not new.keys() & (recovered.keys() | source.keys())
        assert all(frame.startswith(frames[position]) for position, frame in new.items())
        recovered |= new
        expected = reader_window.decode(SEED, source, repair)
        assert stripped(recovered | source) == stripped(expected | source)


def test_a_batch_of_source_returns_only_frames_that_it_does_not_hold():
    frames = [b"a", b"b", b"c"]
    decoder = WindowDecoder(SEED)
    assert not give_repair(decoder, encoder_of(frames), Window(0, 3), 0, 2)
    assert decoder.add_source([(0, b"a"), (1, b"b")]) == {2: b"c"}


@pytest.mark.parametrize("seed", range(5))
def test_forgetting_keeps_what_is_known_of_the_rest(seed):
    rng = random.Random(seed)
    frames = [rng.randbytes(20) for _ in range(60)]
    encoder, decoder = encoder_of(frames), WindowDecoder(SEED)
    lost = {3, 4, 5, *rng.sample(range(21, 50), 8), *range(55, 60)}
    decoder.add_source((at, frame) for at, frame in enumerate(frames) if at not in lost)
    assert not give_repair(decoder, encoder, Window(0, 50), 0, 5)

    decoder.forget_before(20)
    window, needed = Window(20, 60), 11  # 13 are missing, and 2 of the 5 equations remain
    assert not give_repair(decoder, encoder, Window(19, 60), 5, 20)
    assert not give_repair(decoder, encoder, window, 30, needed - 1)
    recovered = give_repair(decoder, encoder, window, 50, 1)
    assert recovered == {at: frames[at] for at in lost if at >= 20}
    assert not decoder.missing(window)


def test_a_long_stream_recovers_after_an_outage_that_it_cannot_mend():
    rng = random.Random(0)
    encoder, decoder = WindowEncoder(SEED), WindowDecoder(SEED)
    frames, known = {}, {}
    for position in range(3 * HISTORY):
        frames[position] = rng.randbytes(rng.randint(1, 80)) + b"."
        encoder.add(position, [frames[position]])
        loss = 1 if 1000 <= position < 1200 else 0.1 * (position < 3 * HISTORY - 100)
        if rng.random() >= loss:
            known[position] = frames[position]
            known |= decoder.add_source([(position, frames[position])])
        if position % 3 == 0 and rng.random() >= loss:
            window = Window(max(0, position - 99), position + 1)
            known |= give_repair(decoder, encoder, window, position, 1)
    assert stripped(known).items() <= frames.items()
    assert set(range(1000, 1200)) <= frames.keys() - known.keys() <= set(range(980, 1300))
    assert encoder.held == decoder.held == Window(2 * HISTORY, 3 * HISTORY)


def test_the_longest_window_of_the_largest_frames_comes_from_repair_alone():
    window = Window(0, longest_window(2**16))
    frames = [random.Random(index).randbytes(2**16) for index in range(window.end)]
    recovered = give_repair(WindowDecoder(SEED), encoder_of(frames), window, 0, window.end + 1)
    assert recovered == dict(enumerate(frames))


def test_a_claim_of_a_far_position_and_a_long_window_takes_little_memory_until_forgotten():
    decoder = WindowDecoder(SEED)
    decoder.add_repair(Window(2**60, 2**60 + MAX_WINDOW), 0, b"x")
    assert 0 < decoder.size < 20_000
    decoder.forget_before(2**60 + 1)
    assert decoder.size == 0


def test_a_flood_of_large_symbols_stays_within_the_memory_limits():
    decoder = WindowDecoder(SEED)
    decoder.add_source((position, b"x" * 2**16) for position in range(200))
    for number in range(150):
        decoder.add_repair(Window(200 + 3 * number, 264 + 3 * number), number, b"y" * 2**16)
    assert HISTORY_BYTES < decoder.size <= HISTORY_BYTES + 1.1 * MAX_WINDOW_BYTES


@settings(max_examples=40)
@given(seed=st.integers(0, 2**32))
def test_any_legal_symbols_leave_the_decoder_consistent(seed):
    rng, decoder = random.Random(seed), WindowDecoder(SEED)
    position, returned = 0, set()
    for _ in range(100):
        position = max(0, position + rng.choice([0, 0, 1, 1, -1, -3, 5, -700, 900, 2047]))
        body = rng.randbytes(rng.choice([1, 1, 9, 255, 257, 1400, 2**16]))
        length = min(rng.choice([1, 2, 3, 8, MAX_WINDOW]), longest_window(len(body)))
        new = {}
        if (action := rng.random()) < 0.6:
            new = decoder.add_repair(Window(position, position + length), rng.randrange(4), body)
        elif action < 0.97:
            new = decoder.add_source([(position, body[1:])])
        else:
            decoder.forget_before(position)
        assert not returned & new.keys()
        returned |= new.keys()
        assert decoder.held.length <= HISTORY


@pytest.mark.parametrize(
    "misuse",
    [
        lambda: WindowDecoder(SEED).add_repair(Window(5, 5), 0, b"x"),
        lambda: WindowDecoder(SEED).add_repair(Window(-1, 5), 0, b"x"),
        lambda: WindowDecoder(SEED).add_repair(Window(0, MAX_WINDOW + 1), 0, b"x"),
        lambda: WindowDecoder(SEED).add_repair(Window(0, 65), 0, bytes(2**16)),
        lambda: WindowDecoder(SEED).add_repair(Window(0, 1), 0, b""),
        lambda: WindowDecoder(SEED).add_repair(Window(0, 1), 2**32, b"x"),
        lambda: WindowDecoder(SEED).add_source([(2**63, b"x")]),
        lambda: encoder_of([b"x"]).repair(Window(0, 2), 0),
        lambda: encoder_of([b"x"], first=9).repair(Window(8, 10), 0),
        lambda: encoder_of([b"x"] * 1025).repair(Window(0, 1025), 0),
        lambda: encoder_of([b"x"]).add(0, [b"y"]),
    ],
)
def test_what_the_format_forbids_is_refused(misuse):
    with pytest.raises(ArgumentError):
        misuse()
