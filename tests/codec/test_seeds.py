"""Weak draws of the default code, and how senders pass over them."""

import numpy as np

from fecstream.codec import Code, seeds
from fecstream.study.codewords import count_light
from fecstream.wire import header
from fecstream.wire.header import Kind, screened_seed, seed_for
from tests.files.simulation import broadcast
from tests.files.two_way import TwoWay
from tests.forging import fields
from tests.trees import write

FILE_BLOCK = 8192, 1073


def test_a_weak_draw_fails_when_four_symbols_are_lost():
    code, source = Code(*FILE_BLOCK, seed=9365), np.zeros((8192, 1), np.uint8)
    source[1813] = 1
    codeword = np.concatenate((source, code.encode(source)))
    arrived = np.flatnonzero(codeword == 0)
    assert len(arrived) == sum(FILE_BLOCK) - 4
    assert not code.decoder(1).add(arrived, codeword[arrived])
    assert seeds.is_weak(*FILE_BLOCK, 9365)


def test_the_shifts_give_away_the_draws_with_light_codewords_and_few_others():
    weak = {seed for seed in range(300) if seeds.is_weak(*FILE_BLOCK, seed)}
    light = {seed for seed in range(300) if count_light(Code(*FILE_BLOCK, seed), 7).any()}
    assert light and light <= weak
    assert len(weak) < 10


def test_only_a_weak_seed_is_replaced():
    usual = [seed_for(1, block) for block in range(500)]
    chosen = [screened_seed(1, block, *FILE_BLOCK) for block in range(500)]
    is_changed = [one != other for one, other in zip(usual, chosen, strict=True)]
    assert any(is_changed)
    assert is_changed == [seeds.is_weak(*FILE_BLOCK, seed) for seed in usual]
    assert not any(seeds.is_weak(*FILE_BLOCK, seed) for seed in chosen)


def test_files_are_sent_with_screened_seeds(tmp_path, monkeypatch):
    monkeypatch.setattr(header, "is_weak", lambda k, repair, seed: seed % 16 != 5)
    path = write(tmp_path / "file", 50_000)
    with TwoWay() as net:
        net.add(tmp_path / "out", {"loss": 0.1})
        net.send(path)
        assert net.run() is None
    with_feedback = [packet for packets in net.sent for packet in packets.to_list()]
    for packets in with_feedback, broadcast(path):
        assert {each[22] % 16 for each in packets if fields(each)[0] == Kind.FILE_DATA} == {5}
