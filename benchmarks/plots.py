"""Draws the benchmarks' plots, all in one style."""

import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Mapping, Sequence

import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

# Told apart by the colour-blind too.
FIXED_COLOURS = {"carpool": "#0072b2", "twemproxy": "#999999", "memcached proxy": "#e69f00",
                 "mcrouter": "#cc79a7"}
SPARE_COLOURS = ["#56b4e9", "#009e73", "#d55e00", "#f0e442"]


@dataclass
class Bars:
    title: str
    groups: Mapping[str, Mapping[str, float]]  # by group, then by series
    label: str = "{:.1f}"
    labelled: str = ""  # the one series that bears its values, if not all do

    def draw(self, axes: Any, colours: dict[str, str]) -> None:
        width = 0.84 / max(map(len, self.groups.values()))
        for place, group in enumerate(self.groups.values()):
            for index, (series, value) in enumerate(group.items()):
                bar = axes.bar(place + (index - (len(group) - 1) / 2) * width, value, width,
                               color=colour_of(series, colours), label=series)
                if self.labelled in ("", series):
                    axes.bar_label(bar, [self.label.format(value)], fontsize=7)
        axes.set_xticks(range(len(self.groups)), list(self.groups))
        axes.margins(y=0.1)


@dataclass
class Lines:
    title: str
    x_label: str
    series: Mapping[str, Mapping[float, float]]
    levels: Mapping[str, float] = field(default_factory=dict)  # drawn across the whole plot
    log_y: bool = False

    def draw(self, axes: Any, colours: dict[str, str]) -> None:
        for name, points in self.series.items():
            axes.plot(list(points), list(points.values()), marker="o", markersize=4, label=name,
                      color=colour_of(name, colours))
        for name, level in self.levels.items():
            axes.axhline(level, linestyle="--", label=name, color=colour_of(name, colours))
        axes.set_xlabel(self.x_label)
        axes.set_xscale("log")
        if self.log_y:
            axes.set_yscale("log")
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        else:
            axes.set_ylim(bottom=0)
        for axis in axes.xaxis, axes.yaxis:
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
            axis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.3)


def colour_of(series: str, colours: dict[str, str]) -> str:
    spare = SPARE_COLOURS[(len(colours) - len(FIXED_COLOURS)) % len(SPARE_COLOURS)]
    return colours.setdefault(series, spare)


def save(path: Path, panels: Sequence[Bars | Lines], stacked: bool = False) -> None:
    # Text stays text, and equal figures give equal files.
    matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "carpool", "font.size": 9})
    rows, columns = (len(panels), 1) if stacked else (1, len(panels))
    figure = Figure(figsize=(9, 1 + 2.2 * rows), layout="constrained")
    colours = dict(FIXED_COLOURS)
    legend: dict[str, Any] = {}
    for panel, axes in zip(panels, figure.subplots(rows, columns, squeeze=False).flat):
        panel.draw(axes, colours)
        axes.set_title(panel.title, loc="left", fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
        legend.update(zip(*reversed(axes.get_legend_handles_labels())))
    figure.get_layout_engine().set(rect=(0, 0, 1, 1 - 0.3 / figure.get_figheight()))
    figure.legend(legend.values(), legend, loc="upper center", ncol=len(legend), frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, metadata={"Date": None} if path.suffix == ".svg" else None)
    print(f"The plot is {path}", file=sys.stderr)
