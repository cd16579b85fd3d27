"""Estimated densities, drawn beside the truth and each other."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

_COLOURS = ("#1f5fa8", "#d1611f")
_TRUE_COLOUR = "0.75"
_MASSES = (0.95, 0.75, 0.4)


def _levels(density: np.ndarray) -> np.ndarray:
    """The heights whose contours hold each of `_MASSES`."""
    falling = np.sort(density.ravel())[::-1]
    return falling[np.searchsorted(np.cumsum(falling) / falling.sum(), _MASSES)]


def curves(estimates: Mapping[str, pd.DataFrame], truth: np.ndarray | None, title: str) -> Figure:
    """Densities of one term, as `taste_density` gives them, with 90% bands."""
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for (name, table), colour in zip(estimates.items(), _COLOURS, strict=False):
        x = table.iloc[:, 0]
        axes.plot(x, table["mean"], color=colour, label=name)
        axes.fill_between(x, table["q5"], table["q95"], color=colour, alpha=0.2, linewidth=0)
    if truth is not None:
        axes.plot(x, truth, "k--", linewidth=1, label="True")
    axes.set(xlabel=x.name, ylabel="Density, with its 90% band", title=title, ylim=(0, None))
    axes.legend(frameon=False)
    return figure


def contours(estimates: Mapping[str, pd.DataFrame], truth: np.ndarray, title: str) -> Figure:
    """Densities of two terms on a square grid, one panel each, over the true density."""
    figure = Figure(figsize=(4.8 * len(estimates), 5.2), layout="constrained")
    panels = figure.subplots(1, len(estimates), sharex=True, sharey=True, squeeze=False)[0]
    side = round(len(truth) ** 0.5)
    for axes, (name, table), colour in zip(panels, estimates.items(), _COLOURS, strict=False):
        x, y, height = (table.iloc[:, k].to_numpy().reshape(side, side) for k in range(3))
        shades = [*_levels(truth), truth.max()]
        axes.contourf(x, y, truth.reshape(x.shape), shades, colors=["0.9", _TRUE_COLOUR, "0.6"])
        axes.contour(x, y, height, _levels(height), colors=colour)
        axes.set(xlabel=table.columns[0], ylabel=table.columns[1], title=name, aspect="equal")
        keys = [Line2D([], [], color=_TRUE_COLOUR, linewidth=8), Line2D([], [], color=colour)]
        axes.legend(keys, ["True", "Estimated"], frameon=False, loc="upper left")
    figure.suptitle(f"{title} (contours hold {', '.join(f'{m:.0%}' for m in _MASSES)})")
    return figure
