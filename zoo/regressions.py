"""What the probit and Tobit models share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.tree_util import register_dataclass

from custom_samplers.reading.sites import core
from zoo.data.design import static
from zoo.data.formulas import matrix
from zoo.data.regressors import Regressors
from zoo.data.table import Table
from zoo.errors import require_choice
from zoo.priors import Priors
from zoo.sites import hidden, report, report_correlations, shown
from zoo.specification import Model, TableModel, option


@register_dataclass
@dataclass(frozen=True)
class People:
    owner: Array  # of each row
    names: tuple[str, ...] = static()  # of the terms that vary over people
    ids: tuple[Any, ...] = static()
    id_name: str = static()


@register_dataclass
@dataclass(frozen=True)
class Regression:
    x: Regressors
    y: Array
    levels: tuple[str, ...] = static()  # of an ordered outcome
    people: People | None = None

    @property
    def ids(self) -> tuple[Any, ...]:
        return self.people.ids if self.people else ()

    @property
    def id_name(self) -> str:
        return self.people.id_name if self.people else "person"


@dataclass(frozen=True, kw_only=True)
class RegressionModel(TableModel):
    outcome: str | None = option(None, "The column to explain.")
    fixed: str | None = option(None, "The terms.")

    def _formula(self) -> str:
        return self.fixed or "1"

    def _redesign(self, fitted: Regression, table: Table, known: np.ndarray) -> Regression:
        terms = matrix(table, self._formula(), intercept=bool(fitted.x.intercept.any()))
        new: Any = np.ascontiguousarray(terms.values.T), np.zeros(len(table), fitted.y.dtype)
        return replace(fitted, x=replace(fitted.x, values=new[0]), y=new[1])


@dataclass(frozen=True, kw_only=True)
class CovarianceModel(Model):
    """A probit whose errors have a covariance, of which the data identify only part."""

    prior_on: str | None = option(
        None,
        "The coefficients that the prior is on: 'identified' (4.2.9; the default) or "
        "'unidentified' (4.2.8; the default under the classic prior).",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("prior_on", self.prior_on or "identified", ("identified", "unidentified"))

    def _units(self, sd: Array) -> Array | None:
        """What the coefficients' prior is divided by to be the identified coefficients' prior."""
        default = "unidentified" if self.prior == "classic" else "identified"
        return sd if (self.prior_on or default) == "unidentified" else None


def every_label(labels: int, rows: int) -> np.ndarray:
    """Each place among (label, row), a row at a time."""
    return np.arange(labels * rows).reshape(labels, rows).T.ravel()


def error_covariance(size: int, priors: Priors) -> Array:
    """The raw covariance. Its scale is not identified, so one prior serves any data."""
    preset = dist.InverseWishart(size + 2.0, (size + 2.0) * jnp.eye(size), validate_args=False)
    return numpyro.sample("covariance", priors.choose("covariance", preset), infer=hidden())


def report_errors(covariance: Array, labels: Sequence[str], *, variances: bool) -> None:
    report_correlations("corr", covariance, labels)
    if variances and len(labels) > 1:
        report("variance", jnp.diagonal(covariance)[1:] / covariance[0, 0], "variance", labels[1:])


def divided(prior: dist.Distribution, units: Array | None) -> dist.Distribution:
    if units is None:
        return prior
    if type(normal := core(prior)) is dist.Normal:
        scaled = dist.Normal(normal.loc / units, normal.scale / units)
        return scaled.expand(prior.shape()).to_event(prior.event_dim)
    return dist.TransformedDistribution(prior, dist.transforms.AffineTransform(0.0, 1 / units))


def coefficients(
    x: Regressors,
    priors: Priors,
    *,
    site: str = "coef",
    outcomes: Sequence[str] = (),
    units: Array | None = None,
    level: Any = 0.0,
    spread: Any = 1.0,
) -> Array:
    """Coefficients in the data's units: a vector, or one row for each of `outcomes`.

    The default prior is for centred covariates and an outcome of this `level` and `spread`.
    """
    shape = (len(outcomes), len(x.names)) if outcomes else (len(x.names),)
    labels = [f"{outcome}:{term}" for outcome in outcomes for term in x.names] or x.names
    scale = jnp.broadcast_to(x.scale / spread, shape)
    prior = divided(priors.location(site, scale, centre=level * x.intercept), units)
    if priors.classic or site in priors.replacements or not x.intercept.any():
        return numpyro.sample(site, prior, infer=shown("coef", labels))
    centred = numpyro.sample(f"centred_{site}", prior, infer=hidden())
    coef = centred - (centred @ x.centre)[..., None] * x.intercept
    report(site, coef, "coef", labels)
    return coef
