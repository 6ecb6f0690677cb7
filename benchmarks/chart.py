"""Draws docs/performance.png from the first table of docs/performance.md.

python -m benchmarks.chart
"""

import itertools
import re
from pathlib import Path

from matplotlib.figure import Figure

PAGE = Path(__file__).parent.parent / "docs" / "performance.md"


def first_table():
    """Each row's work (carried down where its cell is empty), tool, number and unit."""
    lines = itertools.dropwhile(lambda line: not line.startswith("|"), PAGE.read_text().split("\n"))
    work = ""
    for line in list(itertools.takewhile(str.strip, lines))[2:]:
        first, tool, figure, *_ = (cell.strip() for cell in line.strip("|").split("|"))
        number, unit = re.fullmatch(r"([\d,]+) (.*)", figure).groups()
        yield (work := first or work), tool, int(number.replace(",", "")), unit


def main():
    groups = [list(rows) for _, rows in itertools.groupby(first_table(), lambda row: row[0])]
    figure = Figure(figsize=(8, 5), layout="constrained")
    panels = figure.subplots(len(groups), height_ratios=[len(rows) for rows in groups])
    for panel, rows in zip(panels, groups, strict=True):
        works, tools, numbers, units = zip(*rows[::-1], strict=True)
        colours = ["#1f6feb" if "fecstream" in tool else "#9aa4af" for tool in tools]
        bars = panel.barh(tools, numbers, color=colours)
        panel.bar_label(bars, [f"{number:,} {units[0]}" for number in numbers], padding=4)
        panel.set_title(works[0], loc="left")
        panel.set(xticks=[], xlim=(0, 1.3 * max(numbers)), frame_on=False)
        panel.tick_params(left=False)
    figure.savefig(PAGE.with_suffix(".png"), dpi=100)


if __name__ == "__main__":
    main()
