"""Estimated densities, drawn beside the truth and each other."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from zoo.report.style import COLOURS, TRUE_COLOUR, panels, text

_MASSES = (0.95, 0.75, 0.4)
MASSES_TEXT = ", ".join(f"{mass:.0%}" for mass in _MASSES)


def levels(density: np.ndarray) -> np.ndarray:
    """The heights whose contours hold each of `_MASSES`."""
    falling = np.sort(density.ravel())[::-1]
    return falling[np.searchsorted(np.cumsum(falling) / falling.sum(), _MASSES)]


def band(
    axes: Any, x: pd.Series, table: pd.DataFrame, colour: str, label: str | None = None
) -> None:
    axes.plot(x, table["mean"], color=colour, label=label)
    axes.fill_between(x, table["q5"], table["q95"], color=colour, alpha=0.2, linewidth=0)


def curves(estimates: Mapping[str, pd.DataFrame], truth: np.ndarray | None, title: str) -> Figure:
    """Densities of one term, as `taste_density` gives them, with 90% bands."""
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for (name, table), colour in zip(estimates.items(), COLOURS, strict=False):
        x = table.iloc[:, 0]
        band(axes, x, table, colour, name)
    if truth is not None:
        axes.plot(x, truth, "k--", linewidth=1, label="True")
    axes.set(xlabel=text(x.name), ylabel="Density, with its 90% band", title=title, ylim=(0, None))
    axes.legend(frameon=False)
    return figure


def contours(estimates: Mapping[str, pd.DataFrame], truth: np.ndarray, title: str) -> Figure:
    """Densities of two terms on a square grid, one panel each, over the true density."""
    figure = Figure(figsize=(4.8 * len(estimates), 5.2), layout="constrained")
    grid = figure.subplots(1, len(estimates), sharex=True, sharey=True, squeeze=False)[0]
    side = round(len(truth) ** 0.5)
    for axes, (name, table), colour in zip(grid, estimates.items(), COLOURS, strict=False):
        x, y, height = (table.iloc[:, k].to_numpy().reshape(side, side) for k in range(3))
        shades = [*levels(truth), truth.max()]
        axes.contourf(x, y, truth.reshape(x.shape), shades, colors=["0.9", TRUE_COLOUR, "0.6"])
        axes.contour(x, y, height, levels(height), colors=colour)
        axes.set(xlabel=table.columns[0], ylabel=table.columns[1], title=name, aspect="equal")
        keys = [Line2D([], [], color=TRUE_COLOUR, linewidth=8), Line2D([], [], color=colour)]
        axes.legend(keys, ["True", "Estimated"], frameon=False, loc="upper left")
    figure.suptitle(f"{title} (contours hold {MASSES_TEXT})")
    return figure


def slices(surface: pd.DataFrame, along: str, at: str) -> Figure:
    """`response` with a column `truth`: a panel a segment, and a curve for each value of `at`."""
    figure, axes = panels(surface.index.nunique(), size=(3.8, 3.8))
    for each, (segment, own) in zip(axes, surface.groupby(level=0), strict=True):
        for (value, part), colour in zip(own.groupby(at), COLOURS, strict=False):
            band(each, part[along], part, colour, f"{at} {value:g}")
            (line,) = each.plot(part[along], part["truth"], "k--", linewidth=1)
        line.set_label("True")
        each.set(xlabel=along, ylabel="Utility, with its 90% band", title=f"Segment {segment}")
    axes[0].legend(frameon=False)
    return figure
