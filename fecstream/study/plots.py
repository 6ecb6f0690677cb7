"""The figures. This is the only module that needs matplotlib."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, PercentFormatter, StrMethodFormatter

from fecstream.codec import Code, analysis, pseudo_band_order
from fecstream.study.tables import TYPICAL, Point, Table, fitted_exponent

_STYLES = {
    "band": ("#0072b2", "o"),
    "unconstrained": ("#e69f00", "s"),
    "constant-band": ("#009e73", "^"),
    "protograph": ("#cc79a7", "v"),
    "default": ("#000000", "D"),
    "ideal": ("#999999", ""),
}
_LABELS = {
    "inefficiency": "inefficiency ratio",
    "operations": "symbol operations",
    "error_rate": "share of blocks that fail",
}
_DPI = 110


def plot_table(table: Table, folder: Path) -> Path:
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    is_power_law = (table.x_name, table.value_name) == ("k", "operations")
    for code, curve in table.curves().items():
        label = "fecstream's default" if code == "default" else code
        if is_power_law:
            label += f": $k^{{{fitted_exponent(curve):.2f}}}$"
        if visible := [point for point in curve if point.value > 0]:
            _draw_curve(axes, visible, label)
    axes.set(title=table.title, xlabel=table.x_name, ylabel=_LABELS[table.value_name])
    if table.value_name != "inefficiency":
        axes.set_yscale("log")
    if table.x_name == "k":
        axes.set_xscale("log")
        axes.set_xticks(sorted({point.x for point in table.points} - {15000}))
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
    else:
        axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.grid(alpha=0.3)
    axes.legend(title="rate 2/3; bars hold 95%", fontsize="small", title_fontsize="small")
    return _save(figure, folder / f"{table.name}.png")


def plot_matrix(folder: Path, seed: int) -> Path:
    """H of the paper's band code, before and after the pseudo-band permutation."""
    k, block_rows, block_columns = 4000, 5, 15
    expansion = k // 2 // block_rows
    rows, columns = analysis.ones_of_h(Code(k, k // 2, seed, degree=block_rows))
    new_row = pseudo_band_order(block_rows, expansion).argsort()
    new_column = pseudo_band_order(block_columns, expansion).argsort()
    pictures = {
        f"H for k = {k:,}: a 5 x 15 base matrix of circulants": (columns, rows),
        "The same H in pseudo-band order": (new_column[columns], new_row[rows]),
    }
    figure = Figure(figsize=(7, 5.4), layout="constrained")
    for axes, (title, ones) in zip(figure.subplots(2), pictures.items(), strict=True):
        axes.plot(*ones, ",", color=_STYLES["band"][0])
        axes.set(title=title, xlim=(0, k + k // 2), ylim=(k // 2, 0), aspect="equal")
    return _save(figure, folder / "matrix.png")


def _draw_curve(axes: Axes, curve: list[Point], label: str) -> None:
    code = curve[0].code
    color, marker = _STYLES[code.removesuffix(TYPICAL)]
    line = "--" if code.endswith(TYPICAL) else "-"
    x, values, low, high = np.array([(each.x, each.value, each.low, each.high) for each in curve]).T
    axes.plot(x, values, line, label=label, color=color, marker=marker, markersize=4, linewidth=1.2)
    axes.vlines(x, low, high, color=color, linewidth=0.8)


def _save(figure: Figure, path: Path) -> Path:
    figure.savefig(path, dpi=_DPI)
    return path
