from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from zoo import simulation
from zoo.data.design import ChoiceDesign
from zoo.distributions import LogitChoice
from zoo.errors import InputError
from zoo.priors import Priors
from zoo.segmentation import SegmentModel
from zoo.simulation import Simulation


@dataclass(frozen=True, kw_only=True)
class LatentClass(SegmentModel):
    """The panel logit, with each person in one of a few segments.

        segment[i] ~ softmax(log share + membership traits[i])
        choice     ~ softmax(x coef[segment[i]] + w coef)

    The Gumbel errors fix the scale. Segments are numbered from the largest.
    Source: Briesch, Chintagunta and Matzkin (2010), section 6.3.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.classes > 1 and not (self.segmented or self.constants == "segmented"):
            raise InputError("Segments need terms that differ, as in segmented='price'.")

    def _generate(self, design: ChoiceDesign, priors: Priors) -> None:
        choices = LogitChoice(self._utility(design, priors), design.available)
        self._observe(design, choices, priors)

    @classmethod
    def simulate(cls, seed: int = 0, *, people: int = 400, tasks: int = 10) -> Simulation:
        random = np.random.default_rng(seed)
        coef, income = np.array([[-1.8, 0.4], [-0.4, 1.3]]), random.normal(size=people)
        shares = softmax(np.outer(income - income.mean(), [0, 0.8]) + [0, -0.7], axis=1)
        segment = (random.uniform(size=people) < shares[:, 1]).astype(int)
        x = random.uniform(0, 3, (2, people, tasks, 3))
        utility = np.einsum("kpta,pk->pta", x, coef[segment]) + [0.5, -0.3, 0]
        columns = {
            "choice": simulation.logit_counts(random, utility),
            "price": x[0],
            "quality": x[1],
        }
        columns["income"] = np.broadcast_to(income[:, None, None], utility.shape)
        labels = [f"{s}:{term}" for s in "12" for term in ("price", "quality")]
        truth = simulation.rows("share", "12", shares.mean(axis=0)) | {"membership[2:income]": 0.8}
        truth |= simulation.rows("coef", [*labels, "asc:A", "asc:B"], [*coef.ravel(), 0.5, -0.3])
        ids = ("person", "task", "alternative")
        return Simulation(
            simulation.long_table(ids, "ABC", columns),
            cls(segmented="price + quality", constants="fixed", membership="income"),
            simulation.truth(truth),
            {name: name for name in (*ids, "choice")},
            simulation.segments_table("person", segment),
        )
