import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fecstream.wire.ids import IdOrder


@given(st.lists(st.integers(0, 9) | st.integers(0, 2**32 - 1), min_size=1, max_size=12))
def test_the_order_of_ids_is_summed_up(ids):
    order, steps = IdOrder.of(np.array(ids)), np.diff(ids)
    assert order == (min(ids), max(ids), sum(steps == 0), sum(steps < 0), steps.max(initial=0))
    assert order.is_rising == (ids == sorted(set(ids)))
