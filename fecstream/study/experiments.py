"""The paper's results and its error floor, as batches of trials over a pool of processes."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fecstream.codec.arrays import Ids
from fecstream.codec.matrices.matrix import Ensemble
from fecstream.study import trials
from fecstream.study.codewords import floor_of
from fecstream.study.tables import TYPICAL, Point, Table, mean_point, median_point, rate_point

Progress = Callable[[str, int, int], None]  # the experiment, batches done, batches in all
Trial = Callable[..., float | Ids]
Samples = NDArray[np.float64]

ERROR_RATE_K = 2000
OPERATIONS_K = 30000
_FLOOR_LOSSES = 0.2, 0.22, 0.24, 0.26, 0.28, 0.3


@dataclass(frozen=True)
class Effort:
    """Where the points are, and how many trials each gets."""

    dimensions: Sequence[int]
    losses: Sequence[float]
    inefficiency_trials: int
    operations_trials: int
    error_rate_trials: int
    floor_draws: int


FULL = Effort(
    dimensions=(1000, 2000, 4000, 7000, 10000, 15000, 20000, 30000),
    losses=(0.01, 0.05, 0.1, 0.15, 0.2, 0.24, 0.26, 0.27, 0.28, 0.29, 0.3, 0.31, 0.32),
    inefficiency_trials=500,
    operations_trials=10,
    error_rate_trials=400_000,
    floor_draws=3000,
)
QUICK = Effort(
    dimensions=(1000, 2000, 5000, 10000),
    losses=(0.05, 0.15, 0.25, 0.29, 0.32),
    inefficiency_trials=20,
    operations_trials=1,
    error_rate_trials=1000,
    floor_draws=20,
)


@dataclass(frozen=True)
class Experiments:
    effort: Effort
    seed: int
    pool: Executor
    progress: Progress

    def tables(self) -> Iterator[Table]:
        effort = self.effort
        for method, trial in ("IT", trials.it_inefficiency), ("ML", trials.ml_inefficiency):
            title = f"Symbols needed over k, {method} decoding"
            samples = self._sample(title, trial, effort.inefficiency_trials, effort.dimensions)
            yield Table(
                f"{method.lower()}_inefficiency", title, "k", "inefficiency", _means(samples)
            )

        title = "Symbol operations, from the fewest symbols that decode"
        trial = trials.worst_case_operations
        samples = self._sample(title, trial, effort.operations_trials, effort.dimensions)
        yield Table("operations_by_k", title, "k", "operations", _means(samples))

        title = f"Symbol operations at k = {OPERATIONS_K:,}"
        samples = self._sample(title, _operations_at, effort.operations_trials, effort.losses, 1)
        yield Table("operations_by_loss", title, "loss", "operations", _means(samples))

        yield self._error_rates()
        yield self._error_floors()

    def _error_rates(self) -> Table:
        """A block fails when fewer symbols arrive than it needs, so one solve serves every loss."""
        k, count = ERROR_RATE_K, self.effort.error_rate_trials
        title = f"Block error rate at k = {k:,}, ML decoding"
        samples = self._sample(title, trials.ml_inefficiency, count, [k], batch=1000)
        needs = {code: np.rint(ratios * k) for (code, _), ratios in samples.items()}
        needs["ideal"] = np.full(count, k)
        rng = np.random.default_rng(self.seed)
        points = []
        for (code, needed), per_mille in itertools.product(needs.items(), range(240, 361, 5)):
            arrived = rng.binomial(k + k // 2, 1 - per_mille / 1000, count)
            points.append(rate_point(code, per_mille / 1000, int((arrived < needed).sum()), count))
        return Table("block_error_rate", title, "loss", "error_rate", points)

    def _error_floors(self) -> Table:
        """Trials would need millions of blocks for each code. Its light codewords tell at once."""
        title = f"Error floor at k = {ERROR_RATE_K:,}: the mean, and the typical code"
        count = self.effort.floor_draws
        samples = self._sample(title, trials.light_codewords, count, [ERROR_RATE_K], batch=50)
        points: list[Point] = []
        for ((code, _), draws), loss in itertools.product(samples.items(), _FLOOR_LOSSES):
            floors = np.array([floor_of(counts, loss) for counts in draws])
            mean = mean_point(code, loss, floors)
            points += (
                mean._replace(low=max(mean.low, 0)),
                median_point(code + TYPICAL, loss, floors),
            )
        return Table("error_floor", title, "loss", "error_rate", points)

    def _sample(
        self,
        title: str,
        trial: Trial,
        count: int,
        xs: Sequence[float],
        batch: int = 5,
    ) -> dict[tuple[str, float], Samples]:
        """Run `trial` `count` times for each code and each x.

        Each batch has a seed of its own, so the results do not depend on the number of cores.
        """
        jobs = list(itertools.product(trials.CODES, xs, range(0, count, batch)))
        futures = [
            self.pool.submit(
                _run_batch,
                trial,
                ensemble,
                x,
                min(batch, count - first),
                [self.seed, number, *title.encode()],
            )
            for number, (ensemble, x, first) in enumerate(jobs)
        ]
        samples: dict[tuple[str, float], list[float | Ids]] = {}
        for done, ((ensemble, x, _), future) in enumerate(zip(jobs, futures, strict=True)):
            samples.setdefault((trials.name_of(ensemble), x), []).extend(future.result())
            self.progress(title, done + 1, len(jobs))
        return {point: np.array(values) for point, values in samples.items()}


def _run_batch(
    trial: Trial, ensemble: Ensemble | None, x: float, count: int, seed: list[int]
) -> list[float | Ids]:
    rng = np.random.default_rng(seed)
    return [trial(rng, ensemble, x) for _ in range(count)]


def _operations_at(rng: np.random.Generator, ensemble: Ensemble | None, loss: float) -> float:
    return trials.operations_at_loss(rng, ensemble, OPERATIONS_K, loss)


def _means(samples: dict[tuple[str, float], Samples]) -> list[Point]:
    """Blocks that could not be decoded have no cost, and are left out."""
    decoded = {point: values[~np.isnan(values)] for point, values in samples.items()}
    return [mean_point(*point, values) for point, values in decoded.items() if len(values)]
