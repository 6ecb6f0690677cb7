import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fecstream.packets import Packets
from fecstream.wire import objects

lists = st.lists(st.binary(max_size=70), max_size=9)


@given(lists)
def test_a_list_is_measured(items):
    assert objects.measure(items) == (sum(map(len, items)), max(map(len, items), default=0))


@given(lists, st.integers(0, 12))
def test_items_are_joined_behind_their_margins(items, margin):
    assert [packet[margin:] for packet in objects.join(items, margin).to_list()] == items


@given(lists, st.binary(max_size=5))
def test_packets_are_split_behind_a_prefix(items, prefix):
    assert objects.split(Packets.of(items), prefix) == [prefix + item for item in items]


def test_only_its_list_holds_a_new_item():
    made, usual = objects.split(Packets.of([b"some bytes"])), [bytes(10)]
    counts = sys.getrefcount(made[0]), sys.getrefcount(usual[0])
    assert counts[0] == counts[1]


@pytest.mark.parametrize("work", [objects.measure, objects.join])
@pytest.mark.parametrize("items", [[b"", bytearray(3)], ["text"], (b"in a tuple",)])
def test_anything_but_a_list_of_bytes_is_refused(work, items):
    with pytest.raises(TypeError, match="not a list of bytes"):
        work(items)
