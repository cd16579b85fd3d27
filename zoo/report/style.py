"""What the figures share."""

import math
from typing import Any

from matplotlib.figure import Figure

COLOURS = ("#1f5fa8", "#d1611f", "#2a8a57", "#8a4fa3", "#b39117", "#555555")
TRUE_COLOUR = "0.75"


def text(label: Any) -> str:
    """A label from the data, which matplotlib must not take for mathematics."""
    return str(label).replace("$", r"\$")


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def panels(
    count: int, columns: int = 3, size: tuple[float, float] = (3.4, 2.7)
) -> tuple[Figure, Any]:
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(max(size[0] * columns, 4.5), size[1] * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes
