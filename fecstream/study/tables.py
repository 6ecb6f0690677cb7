"""Results as tables, with 95% confidence intervals."""

import csv
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_Z = 1.96  # standard deviations either side that hold 95%
TYPICAL = ", typical"
"""Ends the name of a curve that shows an ensemble's median code."""


class Point(NamedTuple):
    code: str
    x: float
    trials: int
    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Table:
    name: str  # of its files
    title: str
    x_name: str
    value_name: str
    points: list[Point]

    def curves(self) -> dict[str, list[Point]]:
        codes = dict.fromkeys(point.code for point in self.points)
        return {code: [point for point in self.points if point.code == code] for code in codes}

    def write(self, folder: Path) -> Path:
        header = "code", self.x_name, "trials", self.value_name, "low", "high"
        return write_csv(folder / f"{self.name}.csv", header, self.points)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> Path:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        for row in rows:
            writer.writerow(f"{cell:.7g}" if isinstance(cell, float) else cell for cell in row)
    return path


def mean_point(code: str, x: float, samples: NDArray[np.float64]) -> Point:
    mean = float(samples.mean())
    margin = _Z * float(samples.std(ddof=1)) / math.sqrt(len(samples)) if len(samples) > 1 else 0
    return Point(code, x, len(samples), mean, mean - margin, mean + margin)


def median_point(code: str, x: float, samples: NDArray[np.float64]) -> Point:
    """The interval is between two of the samples, so it assumes nothing of their spread."""
    margin = min(_Z / 2 / math.sqrt(len(samples)), 0.5)
    median, low, high = np.quantile(samples, [0.5, 0.5 - margin, 0.5 + margin]).tolist()
    return Point(code, x, len(samples), median, low, high)


def rate_point(code: str, x: float, failures: int, trials: int) -> Point:
    """Wilson's interval, which stays honest when there are few failures or none."""
    centre = (failures + _Z**2 / 2) / (trials + _Z**2)
    margin = _Z * math.sqrt(failures * (1 - failures / trials) + _Z**2 / 4) / (trials + _Z**2)
    low = centre - margin if failures else 0.0
    return Point(code, x, trials, failures / trials, low, min(centre + margin, 1.0))


def fitted_exponent(curve: Sequence[Point]) -> float:
    """The power of x that the values follow, by least squares on a log-log scale."""
    x, values = np.log([(point.x, point.value) for point in curve]).T
    return float(np.polyfit(x, values, 1)[0])
