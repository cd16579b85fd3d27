import math
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from zoo import distributions, simulation
from zoo.data.regressors import read_outcome, read_regressors, refuse_constant
from zoo.data.separation import check_separation
from zoo.data.table import Source, Table
from zoo.errors import InputError
from zoo.priors import Priors
from zoo.regressions import Regression, RegressionModel, coefficients
from zoo.simulation import Simulation
from zoo.sites import hidden, report
from zoo.specification import option


@dataclass(frozen=True, kw_only=True)
class Tobit(RegressionModel):
    """A regression whose outcome piles up at a limit.

        coef ~ Normal        sigma^2 ~ InverseGamma
        y    = x coef + Normal(0, sigma^2), clipped to the limits

    The outcomes between the limits identify the scale.
    Source: Rossi, Allenby and McCulloch (2005), section 4.1.
    """

    samplers: ClassVar[tuple[str, ...]] = ("ghk", "identified", "nuts", "ml")

    lower: float = option(0.0, "The lower limit; -inf for none.")
    upper: float = option(math.inf, "The upper limit.")

    def design(self, data: Source) -> Regression:
        table = Table.read(data)
        name = read_outcome(table, self.outcome)
        y: Any = table.numbers(name)
        limits = f"the limits {self.lower:g} and {self.upper:g}"
        table.refuse((y < self.lower) | (y > self.upper), name, f"{{value}} is outside {limits}")
        refuse_constant(name, y)
        if not ((y > self.lower) & (y < self.upper)).any():
            raise InputError(f"Column {name!r} is never between {limits}. Use a binary probit.")
        x = read_regressors(table, self.fixed)
        # An exact outcome is a bound on each side.
        centred = np.asarray(x.values).T - x.centre
        check_separation(
            name, x.mentioned, np.vstack([centred[y > self.lower], -centred[y < self.upper]])
        )
        return Regression(x, y, ())

    def _generate(self, design: Regression, priors: Priors) -> None:
        level, spread = jnp.mean(design.y), jnp.std(design.y)
        coef = coefficients(design.x, priors, level=level, spread=spread)
        preset = dist.InverseWishart(3.0, jnp.full((1, 1), 3.0 if priors.classic else spread**2))
        variance = numpyro.sample("variance", priors.choose("variance", preset), infer=hidden())
        report("sigma", jnp.sqrt(variance[0, 0]), "sigma")
        outcome = distributions.Tobit(coef @ design.x.values, variance, self.lower, self.upper)
        numpyro.sample("y", outcome, obs=design.y)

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
