import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fecstream import Drop, PacketStats
from fecstream.packets import Packets
from fecstream.wire.header import Kind
from fecstream.wire.parser import PacketParser
from tests import fuzzing
from tests.forging import checksummed


@pytest.mark.parametrize("target", fuzzing.TARGETS, ids=lambda target: target.__name__)
@settings(max_examples=60)
@given(seed=st.integers(0, 2**32))
def test_hostile_input_breaks_nothing(target, seed):
    assert target(random.Random(seed)) > 0


def test_a_block_that_is_opened_again_with_shorter_symbols_breaks_nothing():
    assert fuzzing.fuzz_stream(random.Random(94)) > 0


@given(st.lists(st.binary(max_size=80), max_size=20), st.sampled_from([None, bytes(32)]))
def test_any_bytes_behind_a_valid_checksum_are_admitted_or_counted(tails, key):
    stats = PacketStats()
    packets = Packets.of([checksummed(b"....fs\1" + tail) for tail in tails])
    runs = PacketParser(frozenset(Kind), key, stats).parse(packets)
    assert sum(len(run.ids) for run in runs) + stats.drops.total() == len(tails)
    assert not stats.drops[Drop.DAMAGED]
    assert not (key and runs)
