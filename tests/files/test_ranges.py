from hypothesis import given
from hypothesis import strategies as st

from fecstream.files.ranges import Ranges

edges = st.integers(0, 20)


@given(st.lists(st.tuples(st.booleans(), edges, edges)), edges, edges)
def test_ranges_agree_with_a_set(steps, start, end):
    ranges, model = Ranges(), set()
    for is_added, first, last in steps:
        (ranges.add if is_added else ranges.remove)(first, last)
        (model.update if is_added else model.difference_update)(range(first, last))
    assert ranges.size == len(model)
    assert len(ranges) == sum(number - 1 not in model for number in model)
    assert ranges.covers(start, end) == model.issuperset(range(start, end))
