from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from zoo import simulation
from zoo.data import ChoiceData, identification, packing
from zoo.data.design import ChoiceDesign
from zoo.data.formulas import Columns
from zoo.data.panel import Panel
from zoo.demand import DemandModel, Parameter, by_good
from zoo.distributions import VarietyDemand
from zoo.errors import InputError, require_at_least, require_choice
from zoo.priors import Priors
from zoo.simulation import Simulation
from zoo.sites import hidden, report, report_correlations, shown
from zoo.specification import option
from zoo.tastes import linear_utility

# Without an outside good, the column in which new data can give each task's total spending.
EXPENDITURE = "expenditure"


def optimal_demand(
    worth: np.ndarray, alpha: np.ndarray, price: np.ndarray, budget: np.ndarray
) -> np.ndarray:
    """By bisection on the multiplier, with gamma one. `worth` is log marginal utility at zero."""
    low, high = np.full(budget.shape, -50.0), np.full(budget.shape, 50.0)
    for _ in range(70):
        middle = (low + high) / 2
        x = np.expm1(np.clip((worth - np.log(price) - middle) / (1 - alpha), 0, 100))
        overspent = (price * x).sum(axis=-1, keepdims=True) > budget
        low, high = np.where(overspent, middle, low), np.where(overspent, high, middle)
    return x


@dataclass(frozen=True, kw_only=True)
class Variety(DemandModel):
    """Quantities of several goods at once, some of them zero, under a budget.

        utility  = the sum of exp(x tastes + error) (quantity + gamma)^alpha / alpha
        quantity = whatever maximises it, for the task's spending or its budget

    With a `budget`, the rest goes to an outside good of log utility, which is the base. Prices
    fix the scale. alpha and gamma are hard to tell apart, so by default gamma is one.
    Source: Rossi, Allenby and McCulloch (2005), section 4.4.3.
    """

    _takes_quantities: ClassVar[bool] = True

    budget: str | None = option(None, "The column of budgets. Naming it adds an outside good.")
    satiation: str = option("alpha", "What to estimate: alpha, gamma (with alpha zero) or both.")
    errors: str = option("identity", "Their covariance: identity, scaled (one sigma) or full.")
    ghk_draws: int = option(32, "The fixed draws of GHK, for a full covariance.")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("satiation", self.satiation, ("alpha", "gamma", "both"))
        require_choice("kind of errors", self.errors, ("identity", "scaled", "full"))
        require_at_least(1, ghk_draws=self.ghk_draws)
        if self.budget and self.base is not None:
            raise InputError("With a budget, the outside good is the base.")

    def _base(self, panel: Panel) -> int | None:
        return None if self.budget else panel.base(self.base)

    def _check_terms(self, panel: Panel, parts: Sequence[Columns]) -> None:
        if self.budget and parts:
            identification.check_levels(parts)
        else:
            super()._check_terms(panel, parts)

    def _pinned(self, panel: Panel, fitted: bool) -> Panel:
        if self.budget or (EXPENDITURE in panel.rows and not fitted):
            return panel
        if not panel.has_outcome:
            raise InputError(f"Give each task's spending, in a column called {EXPENDITURE!r}.")
        spending = panel.by_task(panel.attribute(self.price) * panel.counts)
        return panel.assign({EXPENDITURE: spending[panel.task]})

    def design(self, data: ChoiceData) -> ChoiceDesign:
        panel = self._panel(data)
        price = self._positive(panel, self.price, "price")
        spending = panel.by_task(price * panel.counts)
        if panel.training and not self.budget:
            problem = "nothing was bought in this task. To allow that, name a `budget`"
            panel.rows.refuse((spending == 0)[panel.task], panel.choice_name, problem)
        budget = self._budgets(self._pinned(panel, panel.training), self.budget or EXPENDITURE)
        if panel.training and self.budget:
            problem = "the spending of this task uses up the budget, {value}, or more"
            panel.rows.refuse((spending >= budget)[panel.task], self.budget, problem)

        goods, bought = panel.labels[: panel.fitted], panel.counts[panel.counts > 0]
        parameters = {
            "alpha": Parameter(goods, link="logit"),
            "gamma": Parameter(goods, np.log(bought).mean() if len(bought) else 0.0),
        }
        grid, base = self._grid(panel), self._base(panel)
        return self._with(
            super().design(data),
            {name: x for name, x in parameters.items() if self.satiation in (name, "both")},
            np.log(price).mean() - np.log(budget).mean() if self.budget else 0.0,
            goods=packing.by_alternative(panel, None),
            differences=packing.by_alternative(panel, base),
            price=grid.cells(price, price[0]),
            budget=grid.tasks(budget, budget.max()),
        )

    def _errors(self, design: ChoiceDesign, priors: Priors) -> Array | float:
        if self.errors == "identity":
            return 1.0
        if self.errors == "scaled":
            prior = priors.choose("sigma", dist.LogNormal(0.0, 1.0))
            return numpyro.sample("sigma", prior, infer=shown("sigma") | {"start": jnp.array(1.0)})
        # Only the differences from the base are identified. The prior's mean is the identity's.
        differences = design.extras["differences"]
        size, slots = len(differences.names), differences.blocks[0][0, :, :, 0]
        if slots.shape[1] > size + (not self.budget):
            raise InputError("A full covariance says nothing of a good that the fit never saw.")
        preset = dist.InverseWishart(size + 3.0, 2 * (jnp.eye(size) + 1), validate_args=False)
        covariance = numpyro.sample(
            "covariance", priors.choose("covariance", preset), infer=hidden()
        )
        report_correlations("error_corr", covariance, [f"error:{x}" for x in differences.names])
        report("variance", jnp.diagonal(covariance), "variance", differences.names)
        return jnp.pad(slots.T @ covariance @ slots, (int(bool(self.budget)), 0))

    def _generate(self, design: ChoiceDesign, priors: Priors) -> None:
        tastes = self._tastes(design, priors)
        own = {k: by_good(design, x) for k, x in self._parameters(design, tastes, priors).items()}
        alpha, gamma = own.get("alpha", 0.0), own.get("gamma", 1.0)
        # The constants are of marginal utility at zero, which would otherwise move with gamma.
        baseline = linear_utility(design, tastes) + (1 - alpha) * jnp.log(gamma)
        price, budget = jnp.asarray(design.extras["price"]).mT, design.extras["budget"][:, 0]
        parts = (
            baseline,
            alpha,
            gamma,
            price,
            budget,
            self._errors(design, priors),
            design.available,
        )
        design.observe(VarietyDemand(*parts, outside=bool(self.budget), draws=self.ghk_draws))

    @classmethod
    def simulate(cls, seed: int = 0, *, people: int = 300, tasks: int = 8) -> Simulation:
        random, goods = np.random.default_rng(seed), list("ABCDE")
        mean, covariance = [0.6, 0.3, 0.0, -0.4], 0.2 + 0.4 * np.eye(4)
        tastes, alpha = (
            random.multivariate_normal(mean, covariance, people),
            np.linspace(0.3, 0.7, 5),
        )
        price = np.exp(random.normal(0, 0.25, (people, tasks, 5)))
        worth = np.pad(tastes, [(0, 0), (0, 1)])[:, None] + random.normal(size=price.shape)
        quantity = optimal_demand(worth, alpha, price, random.uniform(2, 15, (people, tasks, 1)))
        constants = [f"asc:{good}" for good in goods[:-1]]
        truth = simulation.moment_rows(constants, mean, covariance) | simulation.rows(
            "alpha", goods, alpha
        )
        return Simulation(
            simulation.long_table(
                ("household", "trip", "good"), goods, {"quantity": quantity, "price": price}
            ),
            cls(constants="normal"),
            simulation.truth(truth),
            {"person": "household", "task": "trip", "alternative": "good", "quantity": "quantity"},
            simulation.people_table("household", constants, tastes),
        )
