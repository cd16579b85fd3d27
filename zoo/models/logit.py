from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from zoo import simulation
from zoo.data.design import ChoiceDesign
from zoo.distributions import LogitChoice
from zoo.priors import Priors
from zoo.simulation import Simulation
from zoo.specification import ChoiceModel, fixed_utility


@dataclass(frozen=True, kw_only=True)
class Logit(ChoiceModel):
    """The multinomial logit, with the same tastes for everyone.

        coef   ~ Normal
        choice ~ softmax(x coef)

    The Gumbel errors fix the scale, and the base alternative the level.
    Source: Burda, Harding and Hausman (2008), section 4.3.
    """

    _single_precision: ClassVar[bool] = True
    samplers: ClassVar[tuple[str, ...]] = ("hierarchical", "nuts", "ml")
    _constant_kinds: ClassVar[tuple[str, ...]] = ("none", "fixed")

    def _generate(self, design: ChoiceDesign, priors: Priors) -> None:
        design.observe(LogitChoice(fixed_utility(design, priors), design.available))

    @classmethod
    def simulate(cls, seed: int = 0, *, people: int = 300, tasks: int = 8) -> Simulation:
        random = np.random.default_rng(seed)
        price, quality = random.uniform(0, 3, (2, people, tasks, 3))
        choice = simulation.logit_counts(random, -1.2 * price + 0.8 * quality + [0.5, -0.3, 0])
        ids = ("person", "task", "alternative")
        columns = {"choice": choice, "price": price, "quality": quality}
        truth = simulation.rows(
            "coef", ["price", "quality", "asc:A", "asc:B"], [-1.2, 0.8, 0.5, -0.3]
        )
        return Simulation(
            simulation.long_table(ids, "ABC", columns),
            cls(fixed="price + quality", constants="fixed"),
            simulation.truth(truth),
            {name: name for name in (*ids, "choice")},
        )
