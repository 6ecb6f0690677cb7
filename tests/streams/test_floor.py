"""The least rate of a live stream."""

import pytest

from fecstream.streams.sending.floor import RateFloor


def floors(seconds, queue, is_busy, is_overflowing=lambda _: False):
    """At each report, 20 to the second, for a stream of 2 Mbit/s whose rate is 12."""
    floor, found = RateFloor(0), []
    for now in (step / 20 for step in range(20 * seconds)):
        if not is_busy(now):
            floor.note_pause(now)
        floor.note_path(queue(now), 0, is_overflowing(now), now)
        found.append(floor.update(12e6, int(250_000 * now), now))
    return found


def test_it_holds_through_a_stall_and_yields_to_a_standing_queue():
    found = floors(4, lambda now: 0.1 * (1 < now < 1.2 or now > 3), lambda _: False)
    assert (set(found[:60]), set(found[70:])) == ({12e6}, {0})


def test_it_yields_to_a_receiver_that_keeps_overflowing():
    found = floors(4, lambda _: 0, lambda _: False, lambda now: 1 < now < 1.2 or now > 3)
    assert (set(found[:60]), set(found[70:])) == ({12e6}, {0})


def test_a_backlogged_sender_tries_what_was_carried_ever_more_rarely():
    found = floors(60, lambda now: 0.1 * (2 < now < 3), lambda now: now > 2.3)
    assert (found[55], found[65]) == (0, pytest.approx(3e6))
    assert 0 < sum(map(bool, found[600:])) < sum(map(bool, found[60:660])) / 2


def test_a_flood_has_no_floor():
    assert set(floors(3, lambda _: 0, lambda _: True)) == {0}
