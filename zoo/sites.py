"""How a model says what to report, and under which labels."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.primitives import apply_stack


def shown(row: str, labels: Sequence[str] | None = None) -> dict[str, Any]:
    """The `infer` annotation of a site whose entries are summarised as `row[label]`."""
    return {"row": row, "labels": labels and tuple(labels)}


def hidden(labels: Sequence[str] | None = None) -> dict[str, Any]:
    """The `infer` annotation of a site that is kept in the states but not summarised."""
    return {"row": None, "labels": labels and tuple(labels)}


def report(name: str, value: Array, row: str, labels: Sequence[str] | None = None) -> None:
    """`numpyro.deterministic`, with an annotation, which that function does not take."""
    site = {"type": "deterministic", "name": name, "value": value, "cond_indep_stack": []}
    apply_stack(site | {"infer": shown(row, labels)})


def report_correlations(name: str, covariance: Array, labels: Sequence[str]) -> None:
    if len(labels) > 1:
        sd = jnp.sqrt(jnp.diagonal(covariance))
        pairs = [f"{a},{b}" for a, b in combinations(labels, 2)]
        upper = np.triu_indices(len(labels), 1)
        report(name, (covariance / jnp.outer(sd, sd))[upper], "corr", pairs)


def report_moments(name: str, mean: Array, covariance: Array, labels: Sequence[str]) -> None:
    report(f"{name}_mean", mean, "mean", labels)
    report(f"{name}_sd", jnp.sqrt(jnp.diagonal(covariance)), "sd", labels)
    report_correlations(f"{name}_corr", covariance, labels)
