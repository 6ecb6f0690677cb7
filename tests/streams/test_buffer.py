import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fecstream.streams.receiving.buffer import FrameBuffer, MemoryAccount
from fecstream.wire import frames, table

FAR = 2**47
POSITIONS = st.integers(0, 40) | st.integers(FAR, FAR + 3)
BATCHES = st.lists(st.tuples(POSITIONS, st.binary(max_size=40)), min_size=1, max_size=12)


@given(st.lists(BATCHES | POSITIONS, max_size=12))
def test_it_holds_what_a_dict_would_whatever_the_order(actions):
    buffer, model, floor = FrameBuffer(memory := MemoryAccount()), {}, 0
    for action in actions:
        if isinstance(action, int):
            buffer.discard_before(floor := max(floor, action))
            model = {at: payload for at, payload in model.items() if at >= floor}
        else:
            positions, payloads = map(list, zip(*action, strict=True))
            symbols = frames.pack([0] * len(action), payloads)
            arrived = table.locate(0, np.array(positions), symbols, table.LIVE)
            if len(new := buffer.unseen(arrived, floor)[0]):
                buffer.add(new)
            symbols.data[:] = 0xFF  # as the ring is used again
            model = {at: payload for at, payload in reversed(action) if at >= floor} | model
        held = buffer.read(0, 2 * FAR)
        found = zip(held[:, table.POSITION].tolist(), table.payloads_of(held), strict=True)
        assert list(found) == sorted(model.items())
        missing = [at for at in range(45) if at not in model]
        assert [at for hole in buffer.holes(0, 45) for at in hole] == missing
        assert [at for at in range(45) if at not in buffer] == missing
    buffer.discard_before(buffer.end)
    assert memory.used == 0
