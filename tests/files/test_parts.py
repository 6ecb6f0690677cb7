import itertools
import threading

import numpy as np
import pytest
from blake3 import blake3

from fecstream.files.manifest import Entry
from fecstream.files.receiving.storage import parts
from fecstream.files.receiving.storage.state import SavedState

BLOCKS = np.random.default_rng(1).integers(1, 256, (4, 10, 100), np.uint8)
DATA = BLOCKS.tobytes()[:-50]
ENTRY = Entry("file", "file", size=len(DATA), blake3=blake3(DATA).hexdigest())


def verifies(folder, order, blocks=BLOCKS):
    state = SavedState(folder, 1)
    state.claim()
    files = parts.Parts(state)
    for number in order:
        start, end = 1000 * number, min(1000 * number + 1000, len(DATA))
        files.write(blocks[number], (start, end), [parts.Slice(0, start, 0, end - start)])
    try:
        return files.verify(0, ENTRY, threading.Event())
    finally:
        state.release(keep=False)


@pytest.fixture
def read_at_the_end(monkeypatch):
    sizes, feed = [], parts.feed
    monkeypatch.setattr(parts, "feed", lambda *arguments: sizes.append(feed(*arguments)))
    return sizes


@pytest.mark.parametrize("damaged", [None, 0, 2, 3])
def test_blocks_in_any_order_are_judged_without_reading_the_file_again(
    tmp_path, read_at_the_end, damaged
):
    blocks = BLOCKS.copy()
    if damaged is not None:
        blocks[damaged, 0, 0] ^= 1
    for order in itertools.permutations(range(4)):
        assert verifies(tmp_path, order, blocks) == (damaged is None)
    assert not any(read_at_the_end)


@pytest.mark.parametrize("order", [[0, 1, 0, 3, 2], [0, 1, 2, 1, 3], [2, 3, 2, 0, 1]])
def test_a_block_that_is_written_twice_still_verifies(tmp_path, order):
    assert verifies(tmp_path, order)


def test_a_late_block_leaves_only_the_unhashed_end_to_read(tmp_path, monkeypatch, read_at_the_end):
    monkeypatch.setattr(parts, "_CAUGHT_UP_AT_ONCE", 1200)
    assert verifies(tmp_path, [0, 2, 3, 1])
    assert read_at_the_end == [len(DATA) - 3200]
