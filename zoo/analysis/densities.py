"""The estimated density of a population."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import multivariate_normal

from zoo.errors import InputError, listing
from zoo.inference import Fit


def _population(states: xr.Dataset, terms: list[str]) -> str:
    labels = {
        str(dim).removesuffix("_loc_label"): list(states[dim].to_numpy())
        for dim in states.dims
        if str(dim).endswith("_loc_label")
    }
    for name, found in labels.items():
        if terms and set(terms) <= set(found):
            return name
    groups = "; ".join(listing(found) for found in labels.values()) or "none"
    raise InputError(
        f"The columns {listing(terms)} are not terms of one population. Those are: {groups}."
    )


def _stick_weights(sticks: np.ndarray) -> np.ndarray:
    return np.append(sticks, 1) * np.append(1, np.cumprod(1 - sticks))


def taste_density(fit: Fit, points: pd.DataFrame) -> pd.DataFrame:
    """The posterior of a population's density at each row of `points`: mean, q5 and q95.

    The columns of `points` name terms of one population; its other terms are integrated out.
    With `shift`, this is the density for a person of average traits.
    """
    states = fit._groups["states"].stack(state=("chain", "draw")).transpose("state", ...)
    name = _population(states, list(points.columns))
    index = states.indexes[f"{name}_loc_label"].get_indexer(points.columns)
    locs = states[f"{name}_loc"].to_numpy()[..., index]
    covariances = states[f"{name}_covariance"].to_numpy()[..., index[:, None], index]
    if f"{name}_sticks" in states:
        weights = np.array([_stick_weights(row) for row in states[f"{name}_sticks"].to_numpy()])
    else:
        weights, locs, covariances = np.ones((len(locs), 1)), locs[:, None], covariances[:, None]
    values = points.to_numpy(float)
    densities = np.zeros((len(weights), len(points)))
    # Classes of no weight to speak of are most of the work.
    for state, k in np.argwhere(weights > 1e-6):
        normal = multivariate_normal(locs[state, k], covariances[state, k])
        densities[state] += weights[state, k] * normal.pdf(values)
    low, high = np.quantile(densities, [0.05, 0.95], axis=0)
    return points.assign(mean=densities.mean(axis=0), q5=low, q95=high)
