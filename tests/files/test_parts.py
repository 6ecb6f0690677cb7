import itertools
import os
import shutil
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from blake3 import blake3

from fecstream.files.manifest import Entry
from fecstream.files.receiving.storage import disk, parts
from fecstream.files.receiving.storage.state import SavedState

BLOCKS = np.random.default_rng(1).integers(1, 256, (4, 10, 100), np.uint8)
DATA = BLOCKS.tobytes()[:-50]
ENTRY = Entry("file", "file", size=len(DATA), blake3=blake3(DATA).hexdigest())


def verifies(folder, order, blocks=BLOCKS):
    """`order` has the numbers of blocks to write, and what other programs do to the part."""
    state = SavedState(folder, 1)
    state.claim()
    files = parts.Parts(state)
    for number in order:
        if callable(number):
            time.sleep(0.02)  # a file's time may move only with the kernel's tick
            number(Path(state.part(0)))
            continue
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


def alter(path):
    with path.open("r+b") as file:
        file.write(b"\0")


def cut_short(path):
    os.truncate(path, 500)


def swap_for_an_altered_copy(path):
    copy = shutil.copy(path, path.with_name("copy"))
    alter(copy)
    shutil.copystat(path, copy)
    copy.replace(path)


@pytest.mark.parametrize("after", [1, 2, 3, 4])
@pytest.mark.parametrize("meddle", [alter, cut_short, swap_for_an_altered_copy, Path.unlink])
def test_a_part_that_is_spoiled_after_it_was_hashed_does_not_verify(tmp_path, meddle, after):
    order = [0, 2, 1, 3]
    assert not verifies(tmp_path, [*order[:after], meddle, *order[after:]])


def test_a_part_that_is_only_touched_still_verifies(tmp_path):
    assert verifies(tmp_path, [0, 1, Path.touch, 2, 3, Path.touch])


def test_a_part_that_is_cut_short_during_a_write_does_not_verify(tmp_path, monkeypatch):
    def write_after_a_cut(file, data, old_size):
        if file.tell() == 2**19:
            file.truncate(1000)
        return disk.write_sparsely(file, data, old_size)

    monkeypatch.setattr(parts, "write_sparsely", write_after_a_cut)
    block = np.ones((1024, 1024), np.uint8)
    entry = Entry("file", "file", size=block.size, blake3=blake3(block.tobytes()).hexdigest())
    state = SavedState(tmp_path, 1)
    state.claim()
    files = parts.Parts(state)
    files.write(block, (0, block.size), [parts.Slice(0, 0, 0, block.size)])
    assert not files.verify(0, entry, threading.Event())
    state.release(keep=False)
