import csv
import dataclasses
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from click.testing import CliRunner

from fecstream.cli.study import study
from fecstream.study import experiments, run, run_study

TABLES = {
    "it_inefficiency",
    "ml_inefficiency",
    "block_error_rate",
    "error_floor",
    "operations_by_loss",
    "operations_by_k",
}
TINY = dataclasses.replace(
    experiments.QUICK, dimensions=(300, 600), losses=(0.05,), error_rate_trials=10, floor_draws=1
)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study") / "new folder"
    outcome = CliRunner().invoke(study, ["--quick", "--out", str(folder)], catch_exceptions=False)
    assert outcome.exit_code == 0
    assert "100%" in outcome.stderr
    return folder


def read(folder, name):
    """The table's values, by code and x."""
    with (folder / f"{name}.csv").open() as file:
        _, *rows = csv.reader(file)
    return {(code, float(x)): float(value) for code, x, _, value, *_ in rows}


def test_each_result_has_a_table_of_every_code_and_a_plot(results):
    assert {path.stem for path in results.glob("*.png")} == TABLES | {"matrix"}
    for name in TABLES:
        codes = {code.removesuffix(", typical") for code, _ in read(results, name)} - {"ideal"}
        assert codes == {"band", "unconstrained", "constant-band", "protograph", "default"}


def test_the_band_code_needs_half_a_percent_with_ml_and_nine_with_peeling(results):
    assert read(results, "ml_inefficiency")["band", 10000] == pytest.approx(1.005, abs=0.001)
    assert read(results, "it_inefficiency")["band", 10000] == pytest.approx(1.09, abs=0.01)


def test_the_band_saves_operations_only_once_peeling_stalls(results):
    cost = read(results, "operations_by_loss")
    assert cost["band", 0.15] == pytest.approx(cost["unconstrained", 0.15], rel=0.05)
    assert cost["default", 0.32] < cost["band", 0.32] < cost["unconstrained", 0.32] / 3


def test_blocks_fail_around_the_capacity_of_the_channel(results):
    rate = read(results, "block_error_rate")
    assert rate["ideal", 0.28] == 0
    assert rate["band", 0.28] < 0.005  # the paper's code has a floor
    assert 0.25 < rate["ideal", 0.33] < rate["band", 0.33] < 0.65
    assert rate["band", 0.36] > 0.99


def test_the_band_codes_floor_is_far_lower_in_a_typical_draw_than_on_average(results):
    floor = read(results, "error_floor")
    assert 0 < floor["band, typical", 0.28] < floor["band", 0.28] / 3
    assert floor["default, typical", 0.28] < floor["band, typical", 0.28]


def test_the_results_follow_the_seed_and_not_the_number_of_workers():
    def first_table(seed, workers):
        with ThreadPoolExecutor(workers) as pool:
            return next(experiments.Experiments(TINY, seed, pool, lambda *_: None).tables())

    assert first_table(1, workers=1) == first_table(1, workers=3) != first_table(2, workers=1)


def test_without_matplotlib_the_tables_are_still_written(tmp_path, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.setattr(run, "QUICK", TINY)
    written = run_study(tmp_path, quick=True)
    assert {path.name for path in written} >= {f"{name}.csv" for name in TABLES}
    assert not list(tmp_path.glob("*.png"))
    assert "fecstream[plot]" in caplog.text
