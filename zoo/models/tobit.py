import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from zoo import distributions, populations, simulation
from zoo.data.design import Terms
from zoo.data.formulas import matrix
from zoo.data.regressors import Regressors, read_outcome, read_regressors, refuse_constant
from zoo.data.separation import check_separation
from zoo.data.table import Source, Table
from zoo.errors import InputError
from zoo.priors import Priors
from zoo.regressions import People, Regression, RegressionModel, coefficients
from zoo.simulation import Simulation
from zoo.sites import hidden, report
from zoo.specification import option, shared_coefficients


def _personal_mean(x: Regressors, people: People, priors: Priors, spread: Array) -> Array:
    values, scale = jnp.asarray(x.values), jnp.asarray(x.scale) / spread
    own = np.array([name in people.names for name in x.names])
    names = np.array(x.names)
    terms = Terms((), scale[own], tuple(names[own].tolist()))
    tastes = populations.normal("normal", terms, len(people.ids), priors=priors)
    mean = jnp.sum(tastes[people.owner].T * values[own], axis=0)
    if own.all():
        return mean
    shared = Terms((), scale[~own], tuple(names[~own].tolist()))
    return mean + shared_coefficients("coef", shared, priors) @ values[~own]


@dataclass(frozen=True, kw_only=True)
class Tobit(RegressionModel):
    """A regression whose outcome piles up at a limit.

        coef ~ Normal        sigma^2 ~ InverseGamma
        y    = x coef + Normal(0, sigma^2), clipped to the limits

    With `person`, the `normal` terms' coefficients vary over people, and so does the intercept.
    The outcomes between the limits identify the scale.
    Source: Rossi, Allenby and McCulloch (2005), section 4.1.
    """

    samplers: ClassVar[tuple[str, ...]] = ("ghk", "identified", "nuts", "ml", "hierarchical")

    lower: float = option(0.0, "The lower limit; -inf for none.")
    upper: float = option(math.inf, "The upper limit.")
    person: str | None = option(None, "The column of people, whose coefficients then differ.")
    normal: str | None = option(None, "Terms whose coefficients are normal over people.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.normal and not self.person:
            raise InputError("Normal terms need `person`, the column of people's ids.")

    @property
    def _default_sampler(self) -> str:
        return "hierarchical" if self.person else "ghk"

    @property
    def _id_columns(self) -> Sequence[str | None]:
        return (self.person,)

    def _formula(self) -> str:
        return " + ".join(filter(None, [self.fixed, self.normal])) or "1"

    def _people(self, table: Table) -> People | None:
        if not self.person:
            return None
        owner, ids = table.people(self.person)
        names = matrix(table, self.normal or "1", intercept=True).names
        return People(owner, names, tuple(ids), self.person)  # type: ignore[arg-type]

    def _redesign(self, fitted: Regression, table: Table, known: np.ndarray) -> Regression:
        return replace(super()._redesign(fitted, table, known), people=self._people(table))

    def _observed(self, design: Regression, table: Table) -> np.ndarray:
        return table.numbers(read_outcome(table, self.outcome))

    def design(self, data: Source) -> Regression:
        table = Table.read(data, self._id_columns)
        name = read_outcome(table, self.outcome)
        y: Any = table.numbers(name)
        limits = f"the limits {self.lower:g} and {self.upper:g}"
        table.refuse((y < self.lower) | (y > self.upper), name, f"{{value}} is outside {limits}")
        refuse_constant(name, y)
        if not ((y > self.lower) & (y < self.upper)).any():
            raise InputError(f"Column {name!r} is never between {limits}. Use a binary probit.")
        x = read_regressors(table, self._formula())
        # An exact outcome is a bound on each side.
        centred = np.asarray(x.values).T - x.centre
        check_separation(
            name, x.mentioned, np.vstack([centred[y > self.lower], -centred[y < self.upper]])
        )
        return Regression(x, y, (), self._people(table))

    def _generate(self, design: Regression, priors: Priors) -> None:
        level, spread = jnp.mean(design.y), jnp.std(design.y)
        if design.people:
            mean = _personal_mean(design.x, design.people, priors, spread)
        else:
            mean = coefficients(design.x, priors, level=level, spread=spread) @ design.x.values
        preset = dist.InverseWishart(3.0, jnp.full((1, 1), 3.0 if priors.classic else spread**2))
        variance = numpyro.sample("variance", priors.choose("variance", preset), infer=hidden())
        report("sigma", jnp.sqrt(variance[0, 0]), "sigma")
        outcome = distributions.Tobit(mean, variance, self.lower, self.upper)
        notes = {"person": design.people.owner} if design.people else {}
        numpyro.sample("y", outcome, obs=design.y, infer=notes)

    @classmethod
    def simulate(cls, seed: int = 0, *, people: int = 1000) -> Simulation:
        truth, sigma = {"Intercept": -0.6, "x1": 0.8, "x2": -0.5}, 1.5
        table, latent = simulation.regression(np.random.default_rng(seed), people, truth, sigma)
        return Simulation(
            table.assign(y=np.maximum(latent, 0)),
            cls(outcome="y", fixed="x1 + x2"),
            simulation.truth(
                simulation.rows("coef", list(truth), truth.values()) | {"sigma": sigma}
            ),
        )
