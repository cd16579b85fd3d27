"""Checks for a model whose covariates are not negative, and whose probabilities stay under 1/2."""

import warnings

import numpy as np
from scipy.stats import binom

from zoo.data.formulas import Columns
from zoo.data.table import Table
from zoo.errors import InputWarning

_SURPRISE = 1e-3
_RARE_HISTORY = 0.02


def refuse_negative(table: Table, terms: Columns) -> None:
    for name, values in zip(terms.names, terms.values.T, strict=True):
        table.refuse(
            values < 0,
            name,
            f"the term is negative, and this model's cannot be. Recode it as I({name} + "
            f"{-values.min():g}); or if it makes a one more likely, "
            f"as I({values.max():g} - {name})",
        )


def _evidence(outcome: str, terms: Columns, y: np.ndarray, household: np.ndarray) -> str | None:
    """Where ones are more common than a probability of a half allows."""
    groups = {"all rows": np.ones(len(y), bool)}
    for name, values in zip(terms.names, terms.values.T, strict=True):
        low, high = np.quantile(values, [0.25, 0.75])
        groups[f"the rows with {name} at most {low:g}"] = values <= low
        groups[f"the rows with {name} at least {high:g}"] = values >= high
    for where, rows in groups.items():
        if binom.sf(y[rows].sum() - 1, rows.sum(), 0.5) < _SURPRISE / len(groups):
            return f"{outcome} in {y[rows].mean():.0%} of {where}"
    ones, lengths = np.bincount(household, y), np.bincount(household)
    rare = np.sum(binom.sf(ones - 1, lengths, 0.5) < _RARE_HISTORY)
    if binom.sf(rare - 1, np.sum(0.5**lengths < _RARE_HISTORY), _RARE_HISTORY) < _SURPRISE:
        return f"{outcome} nearly always for {rare} households"
    return None


def warn_if_over_half(
    name: str, terms: Columns, y: np.ndarray, household: np.ndarray, flipped: bool
) -> None:
    if found := _evidence(f"is {int(not flipped)}", terms, y, household):
        advice = "Change `flip`" if y.mean() > 0.5 else "A mixed logit has no such limit"
        warnings.warn(
            f"This model cannot describe these data. It keeps every probability of a "
            f"{int(not flipped)} under one half, but column {name!r} {found}. {advice}.",
            InputWarning,
            stacklevel=2,
        )
