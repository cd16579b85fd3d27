from dataclasses import dataclass
from typing import Any

import numpy as np

from zoo import simulation
from zoo.data.design import ChoiceDesign
from zoo.distributions import LogitChoice
from zoo.errors import InputError
from zoo.priors import Priors
from zoo.simulation import Simulation
from zoo.surfaces import SurfaceModel

MEAN_COST = 35.0
OMEGA = np.array([1.0, 1.8, 0.5])


def design_surface(cost: Any, distance: Any, omega: Any) -> np.ndarray:
    """The simulated utility: it tips at a cost near the mean, and flattens with distance."""
    nearness = np.exp(-np.asarray(distance) / 25)
    tipping = np.tanh(omega * (MEAN_COST - np.asarray(cost)) / 22)
    return 4 * nearness + tipping * (1 + 2.5 * nearness)


@dataclass(frozen=True, kw_only=True)
class Monotone(SurfaceModel):
    """A latent class logit with an unknown monotone surface in one or two terms.

        segment[i] ~ shares
        utility    = x coef[segment] + surface(omega[segment] (a - its mean), b)
        choice     ~ softmax(utility)

    The Gumbel errors fix the scale. Segments are numbered from the largest, whose omega is one.
    Source: Briesch, Chintagunta and Matzkin (2010), section 6.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.decreasing or self.increasing):
            raise InputError("Name the surface's terms, as in decreasing='cost + distance'.")

    def _generate(self, design: ChoiceDesign, priors: Priors) -> None:
        utility = self._utility(design, priors, self._surface_utility(design, priors))
        self._observe(design, LogitChoice(utility, design.available), priors)

    @classmethod
    def simulate(cls, seed: int = 0, *, people: int = 161, tasks: int = 86) -> Simulation:
        """Trips to two formats of store, at the size of the paper's panel."""
        random, shares = np.random.default_rng(seed), np.array([0.5, 0.32, 0.18])
        segment = np.searchsorted(np.cumsum(shares), (np.arange(people) + 0.5) / people)
        coef, shape = np.array([[1.5, 1.2], [2.5, -0.2], [0.5, -1.5]]), (people, tasks, 2)
        loyal = random.uniform(0, 1, (people, 1, 1))
        loyalty = np.broadcast_to(np.concatenate([loyal, 1 - loyal], axis=-1), shape)
        cost = random.uniform(15, 55, shape)
        distance = random.uniform([10, 2], [50, 30], (people, 1, 2)) + random.uniform(0, 8, shape)
        own = coef[segment, None, None]
        utility = design_surface(cost, distance, OMEGA[segment, None, None])
        utility += own[..., 0] * loyalty + own[..., 1] * [1, 0]
        columns = {"choice": simulation.logit_counts(random, utility), "cost": cost}
        columns |= {"distance": distance, "loyalty": loyalty}
        labels = [f"{s}:{term}" for s in "123" for term in ("loyalty", "asc:EDLP")]
        truth = simulation.rows("share", "123", shares) | simulation.rows(
            "coef", labels, coef.ravel()
        )
        return Simulation(
            simulation.long_table(("household", "trip", "format"), ["EDLP", "HiLo"], columns),
            cls(
                classes=3, decreasing="cost + distance", segmented="loyalty", constants="segmented"
            ),
            simulation.truth(truth | simulation.rows("omega", "23", OMEGA[1:])),
            {"person": "household", "task": "trip", "alternative": "format", "choice": "choice"},
            simulation.segments_table("household", segment),
        )
