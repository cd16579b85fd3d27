"""Worked examples. Every model has one from its simulator; some have a figure as well."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import norm

from zoo import datasets, inference
from zoo.analysis import taste_density
from zoo.data import ChoiceData
from zoo.errors import require_choice
from zoo.inference import Fit
from zoo.models import REGISTRY, model_class
from zoo.models.density import CLAW
from zoo.models.logit_probit import LogitProbit, design_density
from zoo.models.mixed_logit import MixedLogit
from zoo.report import densities

# `zoo.fit` with the user's options or, for a fit made `aside`, the demo's own.
Fitter = Callable[..., Fit]

# The normal fit is there for the figure alone, which needs few draws.
_FOR_A_FIGURE = {"chains": 2, "warmup": 300, "draws": 200, "thin": 1}


@dataclass(frozen=True)
class Demo:
    fit: Fit
    truth: pd.Series | None = None
    figure: Figure | None = None


def _simulated(name: str, fit: Fitter, seed: int) -> Demo:
    simulation = model_class(name).simulate(seed)
    return Demo(fit(simulation.model, simulation.data), simulation.truth)


def _stores(design: str, fit: Fitter, seed: int) -> Demo:
    # A quarter of the paper's panel, to be quick.
    simulation = LogitProbit.simulate(seed, people=340, tasks=12, design=design)
    data = simulation.data
    flexible = fit(simulation.model, data)
    normal = fit(MixedLogit(normal="x1 + x2", constants="normal"), data, aside=_FOR_A_FIGURE)
    x1, x2 = np.meshgrid(*[np.linspace(-4, 4, 70)] * 2)
    grid = pd.DataFrame({"x1": x1.ravel(), "x2": x2.ravel()})
    estimates = {
        "Logit-probit": taste_density(flexible, grid),
        "Normal": taste_density(normal, grid),
    }
    figure = densities.contours(estimates, design_density(design, grid.to_numpy()), "Tastes")
    return Demo(flexible, simulation.truth, figure)


def _claw(fit: Fitter, seed: int) -> Demo:
    demo = _simulated("density", fit, seed)
    grid = pd.DataFrame({"y": np.linspace(-3, 3, 400)})
    truth = norm.pdf(grid.to_numpy(), CLAW[1], CLAW[2]) @ CLAW[0]
    figure = densities.curves({"Estimated": taste_density(demo.fit, grid)}, truth, "The claw")
    return Demo(demo.fit, demo.truth, figure)


def _yogurt(fit: Fitter, seed: int) -> Demo:
    data = ChoiceData.from_long(
        datasets.yogurt(), person="household", task="purchase", alternative="brand", choice="choice"
    )
    flexible = fit(LogitProbit(flexible="price + feat", base="dannon"), data)
    model = MixedLogit(normal="price + feat", constants="normal", base="dannon")
    normal = fit(model, data, aside=_FOR_A_FIGURE | {"thin": 5})
    grid = pd.DataFrame({"price": np.linspace(-2, 1, 300)})
    estimates = {
        "Logit-probit": taste_density(flexible, grid),
        "Normal": taste_density(normal, grid),
    }
    return Demo(
        flexible, figure=densities.curves(estimates, None, "Yogurt buyers' price coefficient")
    )


DEMOS: dict[str, Callable[[Fitter, int], Demo]] = {
    **{name: partial(_simulated, name) for name in REGISTRY},
    "logit-probit": partial(_stores, "three-modes"),
    "skewed": partial(_stores, "skewed"),
    "density": _claw,
    "yogurt": _yogurt,
}


def run(name: str, seed: int, options: dict[str, Any]) -> Demo:
    require_choice("demo", name, DEMOS)

    def fitter(model: Any, data: Any, aside: dict[str, Any] | None = None) -> Fit:
        return inference.fit(model, data, seed=seed, **(options if aside is None else aside))

    return DEMOS[name](fitter, seed)
