"""Draws docs/performance.png from the tables of the manual.

python -m benchmarks.chart
"""

import itertools
import re
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).parent.parent / "docs"


def table(page, heading):
    """The rows of the first table under a heading, without its header."""
    lines = (DOCS / page).read_text().partition(f"## {heading}\n")[2].split("\n")
    rows = itertools.takewhile(str.strip, itertools.dropwhile(lambda line: line[:1] != "|", lines))
    cells = [row.replace("`", "").strip("|").split("|") for row in rows]
    return [[cell.strip() for cell in row] for row in cells[2:]]


def number_in(cell):
    return float(re.match(r"[\d,.]+", cell)[0].replace(",", ""))


def comparisons():
    """Each one's title and unit, and the figure of each tool."""
    long_link = table("feedback.md", "Beside TCP and uftp")[:4]
    speeds = {row[0].rpartition(": ")[2]: number_in(row[3]) for row in long_link}
    yield "50 MB over 100 Mbit/s, a round trip of 100 ms and 10% loss", "Mbit/s", speeds
    delays = {row[0]: number_in(row[2]) for row in table("performance-live.md", "Against SRT")}
    yield "Video over the same link: the median delay (less is better)", "ms", delays
    rows = table("performance.md", "Beside other tools")
    starts = [index for index, row in enumerate(rows) if row[0]]
    for first, end in itertools.pairwise([*starts, len(rows)]):
        speeds = {row[1]: number_in(row[2]) for row in rows[first:end]}
        yield f"{rows[first][0]}, at 10% loss", rows[first][2].partition(" ")[2], speeds


def main():
    groups = list(comparisons())
    figure = Figure(figsize=(8.5, 7.5), layout="constrained")
    panels = figure.subplots(len(groups), height_ratios=[len(group[2]) for group in groups])
    for panel, (title, unit, figures) in zip(panels, groups, strict=True):
        tools, numbers = zip(*reversed(figures.items()), strict=True)
        colours = ["#1f6feb" if re.match("fecstream|tunnel", tool) else "#9aa4af" for tool in tools]
        bars = panel.barh(tools, numbers, color=colours)
        panel.bar_label(bars, [f"{number:,g} {unit}" for number in numbers], padding=4)
        panel.set_title(title, loc="left", fontsize=11)
        panel.set(xticks=[], xlim=(0, 1.35 * max(numbers)), frame_on=False)
        panel.tick_params(left=False)
    figure.savefig(DOCS / "performance.png", dpi=100)


if __name__ == "__main__":
    main()
