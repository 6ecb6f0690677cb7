import re

from tests.trees import write


def table(output):
    """The cells of each row, by its label."""
    rows = [re.split(r"  +", line) for line in output.splitlines()]
    return {label: cells for label, *cells in rows}


def percents(cells):
    return [int(re.search(r"(\d+)%", cell)[1]) for cell in cells]


def test_it_goes_one_way_with_feedback_and_through_a_blackout(command, time_links_by_traffic):
    time_links_by_traffic(100e6)
    status, output, _ = command("demo --size 2MB --rate 100M --loss 20% --blackout 200ms")

    rows = table(output)
    assert status == 0
    assert rows[""] == ["one way", "with feedback", "one way, blackout"]
    assert rows["hashes"] == ["match"] * 3
    assert rows["the sender knows"] == ["that it left", "that it arrived", "that it left"]
    plain, feedback, blackout = percents(rows["packets lost"])
    assert 15 < plain < 25
    assert 15 < feedback < 25
    assert blackout > 25
    assert "0" not in rows["packets recovered"]


def test_it_fails_when_the_file_does_not_arrive(command, tmp_path):
    write(tmp_path / "data", 1_000_000)
    status, output, lines = command("demo data --repair 10% --only one-way")

    assert status == 1
    assert table(output)["hashes"] == ["DO NOT MATCH"]
    assert "would have worked" in lines[-1]


def test_the_extremes_of_loss_and_rate_still_work(command):
    status, output, lines = command("demo --size 10kB --loss 90% --rate max --blackout 50ms")

    assert status == 0
    assert table(output)["hashes"] == ["match"] * 2
    assert lines[0].startswith("leaving out feedback")


def test_a_size_that_the_disk_cannot_hold_is_refused(command):
    status, _, lines = command("demo --size 400TB")

    assert status == 2
    assert "needs 800 TB under TMPDIR" in lines[-1]
