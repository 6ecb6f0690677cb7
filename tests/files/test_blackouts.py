"""Loss in any pattern draws on all the repair of a span."""

import functools
import io
import math
import re
import shutil

import numpy as np
import pytest

from fecstream import ArgumentError, SendFilesConfig
from fecstream.core import Lane
from fecstream.files.plan import plan
from fecstream.files.receiving import core
from fecstream.files.sending import scratch
from fecstream.values import parse_duration, parse_share
from fecstream.wire.header import Kind
from tests.files.blackouts import Recording, scaled_options, scaled_size
from tests.files.simulation import Station
from tests.trees import contents, write

MB = 10**6


@pytest.fixture(scope="module")
def file_of(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    return functools.cache(lambda size: write(folder / str(size), scaled_size(size)))


@pytest.fixture(scope="module")
def record(file_of):
    return functools.lru_cache(2)(
        lambda size, **options: Recording(file_of(size), **scaled_options(**options))
    )


def starts(recording, seconds, count):
    """From the first moment to the last."""
    return np.linspace(0, recording.seconds - seconds + 1e-6, count)


@pytest.mark.parametrize("size", [10 * MB, 12 * MB, 100 * MB, 600 * MB])
def test_the_defaults_outlast_eight_percent_of_the_time_or_half_that_with_loss(record, size):
    recording = record(size)
    longest = min(0.08 * recording.seconds, 2)
    for seconds, loss in (longest, 0), (longest / 2, 0.05):
        for seed, start in enumerate(starts(recording, seconds, 3)):
            assert recording.is_decodable(recording.link(start, seconds, loss, seed))
    assert not recording.is_decodable(recording.link(0, 2 * longest))


def test_a_gigabyte_at_a_gigabit_outlasts_a_quarter_of_a_second(record):
    recording = record(1000 * MB, rate=1e9)
    assert recording.is_decodable(recording.link(4, 0.25))


def test_bursts_of_a_hundred_packets_are_loss_like_any_other(record):
    recording = record(100 * MB)
    for seed in range(8):
        assert recording.is_decodable(recording.bursts(0.05, 100, seed))


@pytest.mark.parametrize("piped", [False, True])
@pytest.mark.parametrize("moment", [0, 0.5, 1])
def test_a_real_receiver_gets_a_tree_or_a_pipe_and_its_ending(tmp_path, piped, moment):
    for number in range(200):
        write(tmp_path / "tree" / str(number), 9000, number)
    data = write(tmp_path / "data", 1_800_000).read_bytes()
    recording = Recording(io.BytesIO(data) if piped else tmp_path / "tree", **scaled_options())
    seconds = 0.08 * recording.seconds
    arrives = recording.link(moment * (recording.seconds - seconds + 1e-6), seconds)
    assert recording.receive(arrives, tmp_path / "out").complete
    if piped:
        assert (tmp_path / "out/stdin").read_bytes() == data
    else:
        assert contents(tmp_path / "out/tree") == contents(tmp_path / "tree")
    assert recording.link(recording.seconds, seconds)[recording.kinds == Kind.BROADCAST_END].any()


@pytest.mark.parametrize("loss", [0, 0.1])
@pytest.mark.parametrize(
    ("size", "outage"),
    [(100, 5), (300_000, 2), (10 * MB, 0.5), (10 * MB, 3), (60 * MB, 0.3), (60 * MB, 4)],
)
def test_an_outage_is_survived_on_top_of_the_loss_at_its_stated_cost(record, size, outage, loss):
    recording, plain = record(size, loss=loss, outage=outage), record(size, loss=loss)
    for seed, start in enumerate(starts(recording, outage, 5)):
        assert recording.is_decodable(recording.link(start, outage, loss, seed))
    assert recording.wire_bytes - plain.wire_bytes <= 1.15 * outage * scaled_options()["rate"] / 8
    config = SendFilesConfig(**scaled_options(loss=loss, outage=outage))
    planned = plan(scaled_size(size), loss, config)
    assert planned.outage_when_clean >= outage
    assert planned.seconds == pytest.approx(recording.seconds, rel=0.1)
    if size >= MB:
        assert planned.wire_bytes == pytest.approx(recording.wire_bytes, rel=0.01)


def test_a_receiver_sits_out_an_outage_longer_than_its_usual_silence(record, tmp_path):
    recording = record(100, outage=100)
    assert recording.receive(recording.link(0.001, 100, loss=0.5, seed=1), tmp_path).complete


def test_an_outage_needs_a_rate():
    with pytest.raises(ArgumentError, match="other than max"):
        SendFilesConfig(outage="1s", rate="max")


@pytest.mark.parametrize("loss", [0, 0.07])
@pytest.mark.parametrize("moment", [0, 0.4, 1])
def test_a_failure_measures_the_blackout_and_names_what_works(record, tmp_path, moment, loss):
    def attempt(**options):
        recording = record(40 * MB, **options)
        start = moment * (recording.seconds - 1 + 1e-6)
        return recording.receive(recording.link(start, 1, loss), tmp_path)

    pattern = r"loss (\d+)% and a blackout of (\S+) s: sending with --loss (\S+) --outage (\S+) w"
    percent, seconds, advised_loss, advised_outage = re.search(pattern, attempt().problem).groups()
    assert (int(percent), float(seconds)) == (round(100 * loss), pytest.approx(1, abs=0.05))
    advice = {"loss": parse_share(advised_loss), "outage": parse_duration(advised_outage)}
    assert advice["loss"] <= loss + 0.02 and advice["outage"] <= 1.1
    assert attempt(**advice).complete


def test_many_bursts_are_named_as_loss(record, tmp_path):
    recording = record(40 * MB)
    problem = recording.receive(recording.bursts(0.2, 100, seed=1), tmp_path).problem
    advice = re.search(r"in bursts: sending with --loss (\S+) would", problem)[1]
    recording = record(40 * MB, loss=advice)
    assert recording.receive(recording.bursts(0.2, 100, seed=1), tmp_path).complete


def test_interleaved_loss_is_measured_rightly(record, tmp_path):
    recording = record(40 * MB)
    report = recording.receive(recording.link(loss=0.03), tmp_path)
    assert report.link_loss == pytest.approx(0.03, abs=0.003)


def test_a_receiver_that_cannot_decode_goes_on_storing(record, file_of, tmp_path, monkeypatch):
    monkeypatch.setattr(core, "MEMORY_LIMIT", 500_000)
    recording = record(100 * MB)
    arrives = recording.link(loss=0.1)
    with Station(tmp_path) as station:
        station.hear_at(0, recording.batches[0][1])  # the manifest
        station.driver.stalled.add(Lane.CODING)
        recording.play(station, arrives)
        station.wait(60)
        assert not station.reports and not station.core.is_full
        station.driver.stalled.clear()
        station.wait(0)
        assert station.reports[0].files[0].path.read_bytes() == file_of(100 * MB).read_bytes()
        assert not station.stats.drops


def test_a_file_gets_its_name_when_its_span_ends(tmp_path):
    paths = [write(tmp_path / "first", 1000), write(tmp_path / "rest", scaled_size(40 * MB))]
    recording = Recording(paths, **scaled_options(rate=3e6))
    with Station(tmp_path / "out") as station:
        recording.play(station, recording.times < 0.3 * recording.seconds)
        assert recording.seconds > 80
        assert (tmp_path / "out/first").read_bytes() == paths[0].read_bytes()


def test_a_long_pipe_goes_span_by_span(tmp_path):
    data = write(tmp_path / "data", scaled_size(50 * MB)).read_bytes()
    recording = Recording(io.BytesIO(data), **scaled_options(rate=3e6))
    assert recording.receive(recording.link(recording.seconds - 2, 2), tmp_path).complete
    assert (tmp_path / "stdin").read_bytes() == data


def test_with_too_little_disk_spans_are_shorter_and_it_is_said(
    file_of, tmp_path, monkeypatch, caplog
):
    usage = shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=700_000))
    monkeypatch.setattr(scratch, "IN_MEMORY", 1000)
    recording = Recording(file_of(100 * MB), **scaled_options())
    assert re.search(r"1 MB free.* spans of \d blocks, shorter blackouts", caplog.text)
    assert not recording.is_decodable(recording.link(0, 0.08 * recording.seconds))
    assert recording.receive(recording.link(loss=0.1), tmp_path).complete


def test_a_plan_for_a_petabyte_is_quick_to_make():
    planned = plan(10**15, 0.1, SendFilesConfig(rate="10G", outage="1m"))
    assert planned.outage_when_lossy >= 60
    assert math.isclose(planned.wire_bytes, planned.seconds * 10**10 / 8, rel_tol=0.01)


def advice_in(problem):
    found = re.search(r"with --loss (\S+)(?: --outage (\S+))? would have worked", problem)
    return {"loss": found[1], "outage": found[2] or 0}


@pytest.mark.parametrize("kind", ["past the end", "every half second", "doubled"])
def test_the_advice_works_on_the_same_link_though_the_transfer_is_then_longer(
    record, tmp_path, kind
):
    def attempt(**options):
        recording = record(10 * MB, **options)
        if kind == "past the end":
            return recording.receive(recording.link(0.7, 0.35), tmp_path)
        if kind == "every half second":
            return recording.receive((recording.times - 0.1) % 0.5 >= 0.2, tmp_path)
        return recording.receive(recording.link(loss=0.3), tmp_path, copies=2)

    problem = attempt().problem
    assert kind != "doubled" or "measured loss 30%" in problem
    assert attempt(**advice_in(problem)).complete


def test_a_blackout_that_takes_the_ending_too_is_not_mismeasured(record, tmp_path):
    recording = record(10 * MB)
    arrives = recording.link(0.7, 2) & recording.link(0.2, 0.01)
    with Station(tmp_path) as station:
        recording.play(station, arrives)
        station.wait(31)
    assert re.search(r"fell silent; measured loss 1%; if a blackout", station.reports[0].problem)


def test_a_long_blackout_within_the_manifest_does_not_end_a_single_receive(tmp_path):
    for number in range(100):
        write(tmp_path / "tree" / str(number), 10, number)
    recording = Recording(tmp_path / "tree", **scaled_options(rate=1e6, outage=35))
    with Station(tmp_path / "out") as station:
        recording.play(station, recording.link(0.1, 35))
    assert station.were_last == [False, True]
    assert station.reports[1].complete


def test_a_full_spool_is_not_blamed_on_the_link(record, tmp_path, monkeypatch):
    monkeypatch.setattr(core, "MEMORY_LIMIT", 300_000)
    recording = record(40 * MB)
    problem = recording.receive(recording.link(), tmp_path, spool_limit="200kB").problem
    assert problem.endswith("raise --spool-limit") and "--loss" not in problem
