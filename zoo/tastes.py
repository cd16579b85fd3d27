"""Models whose terms can each be fixed, normal or flexible."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from zoo import populations
from zoo.data.design import Cells, ChoiceDesign
from zoo.priors import Priors
from zoo.specification import ChoiceModel, MixtureModel, option, shared_coefficients

# By group: one vector for everyone, or one row a person.
Tastes = dict[str, Array]


@dataclass(frozen=True, kw_only=True)
class TasteModel(MixtureModel, ChoiceModel):
    flexible: str | None = option(None, "Terms whose tastes follow the Dirichlet process mixture.")
    normal: str | None = option(None, "Terms with normal tastes, correlated with the constants.")
    shift: str | None = option(None, "Person traits that move the mean tastes.")

    def _random_terms(self) -> Mapping[str, Sequence[str | None]]:
        return {"flexible": [self.flexible], "normal": [self.normal]}

    @property
    def _groups(self) -> set[str]:
        """The kinds of taste that the model has."""
        return {kind for kind in ("flexible", "normal") if getattr(self, kind)} | {self.constants}

    @property
    def _default_sampler(self) -> str:
        return "blocked" if "flexible" in self._groups else "hierarchical"

    def _tastes(self, design: ChoiceDesign, priors: Priors) -> Tastes:
        terms, tastes = design.terms, {}
        if "fixed" in terms:
            tastes["fixed"] = shared_coefficients("coef", terms["fixed"], priors)
        if "flexible" in terms:
            tastes["flexible"] = populations.dirichlet_process(
                "flexible",
                terms["flexible"],
                design.people,
                priors=priors,
                traits=design.traits,
                **self._mixture_options,
            )
        if "normal" in terms:
            tastes["normal"] = populations.normal(
                "normal", terms["normal"], design.people, priors=priors, traits=design.traits
            )
        return tastes


def linear_utility(design: ChoiceDesign, tastes: Tastes) -> Cells:
    parts = [design.utility(group, values) for group, values in tastes.items()]
    return sum(parts, jnp.zeros(design.counts.shape))
