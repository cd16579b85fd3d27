from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from zoo import populations, simulation
from zoo.data.design import ChoiceDesign
from zoo.distributions import LogitChoice
from zoo.errors import InputError
from zoo.priors import Priors
from zoo.simulation import Simulation
from zoo.specification import ChoiceModel, fixed_utility, option


@dataclass(frozen=True, kw_only=True)
class MixedLogit(ChoiceModel):
    """The logit with correlated normal or lognormal tastes.

        loc, shift, coef ~ Normal        covariance ~ InverseWishart
        tastes[i] ~ Normal(loc + shift traits[i], covariance)
        choice    ~ softmax(x tastes[i] + w coef)

    A positive or negative term's taste is exp() or -exp() of its normal.
    The Gumbel errors fix the scale, and the base alternative the level.
    Source: Burda, Harding and Hausman (2008), section 4.3.
    """

    _single_precision: ClassVar[bool] = True
    samplers: ClassVar[tuple[str, ...]] = ("hierarchical", "nuts")

    normal: str | None = option(None, "Terms with correlated normal tastes.")
    positive: str | None = option(None, "Terms with lognormal tastes.")
    negative: str | None = option(None, "Terms whose tastes are minus a lognormal.")
    shift: str | None = option(None, "Person traits that move the mean tastes.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.normal or self.positive or self.negative or self.constants == "normal"):
            raise InputError("A mixed logit needs normal, positive or negative terms.")

    def _random_terms(self) -> Mapping[str, Sequence[str | None]]:
        return {"normal": [self.normal, self.positive, self.negative]}

    def _signs(self, design: ChoiceDesign) -> list[int]:
        # Each formula made one block of terms, and any constants the last.
        given = zip([self.normal, self.positive, self.negative, True], [0, 1, -1, 0], strict=True)
        signs = [sign for formula, sign in given if formula]
        blocks = zip(design.terms["normal"].blocks, signs, strict=False)
        return [sign for block, sign in blocks for _ in range(block.shape[1])]

    def _generate(self, design: ChoiceDesign, priors: Priors) -> None:
        utility = fixed_utility(design, priors)
        tastes = populations.normal(
            "normal",
            design.terms["normal"],
            design.people,
            priors=priors,
            traits=design.traits,
            signs=self._signs(design),
        )
        design.observe(LogitChoice(utility + design.utility("normal", tastes), design.available))

    @classmethod
    def simulate(cls, seed: int = 0, *, people: int = 300, tasks: int = 12) -> Simulation:
        random = np.random.default_rng(seed)
        mean, covariance = [-1.2, 0.8], np.array([[0.64, -0.24], [-0.24, 1.0]])
        tastes = random.multivariate_normal(mean, covariance, people)
        x = random.uniform(0, 3, (2, people, tasks, 3))
        choice = simulation.logit_counts(
            random, np.einsum("kpta,pk->pta", x, tastes) + [0.5, -0.3, 0]
        )
        ids, terms = ("person", "task", "alternative"), ["price", "quality"]
        truth = simulation.rows("coef", ["asc:A", "asc:B"], [0.5, -0.3])
        return Simulation(
            simulation.long_table(ids, "ABC", {"choice": choice, "price": x[0], "quality": x[1]}),
            cls(normal="price + quality", constants="fixed"),
            simulation.truth(truth | simulation.moment_rows(terms, mean, covariance)),
            {name: name for name in (*ids, "choice")},
            simulation.people_table("person", terms, tastes),
        )
