from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from zoo import simulation
from zoo.data import ChoiceData, packing
from zoo.data.design import ChoiceDesign, Terms
from zoo.data.panel import Panel
from zoo.distributions.segments import SieveChoice
from zoo.errors import InputError, require_at_least
from zoo.priors import Priors
from zoo.simulation import Simulation
from zoo.sites import hidden, report
from zoo.specification import option
from zoo.surfaces import SurfaceModel

# The simulated errors: weights, means and standard deviations of two normal humps.
HUMPS = np.array([[0.65, 0.35], [-1.0, 2.2], [0.6, 0.8]])
_FEWEST_VALUES = 8


@dataclass(frozen=True, kw_only=True)
class DistributionFree(SurfaceModel):
    """Choice with an unknown error distribution, unknown subutilities and discrete segments.

        segment[i] ~ shares
        utility    = x coef[segment] + curves(omega[segment] a, b) - special + error
        error      ~ a mixture of Gumbel vectors, which can take any shape

    The special regressor's coefficient of -1 fixes the scale, and its range must cover the
    errors'. The errors' means stand in for constants.
    Source: Briesch, Chintagunta and Matzkin (2010), sections 2 to 5.
    """

    _constant_kinds: ClassVar[tuple[str, ...]] = ("none",)
    _starts: ClassVar[int] = 10

    classes: int = option(1, "How many segments.")
    constants: str = "none"
    special: str | None = option(None, "The term whose coefficient is -1, such as a price.")
    components: int = option(3, "How many components the errors' mixture has.")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_at_least(1, components=self.components)
        if not self.special:
            raise InputError("Name the special regressor, as in special='price'.")

    def _random_terms(self) -> Mapping[str, Sequence[str | None]]:
        return {**super()._random_terms(), "special": [self.special]}

    def _grid(self, panel: Panel) -> packing.Grid:
        return packing.Grid(panel, aligned=True)

    def design(self, data: ChoiceData) -> ChoiceDesign:
        panel, design = self._panel(data), super().design(data)
        special = design.terms["special"]
        if len(special.names) != 1:
            raise InputError(f"special must be one term, not {len(special.names)}.")
        if panel.training and len(np.unique(special.blocks[0])) < _FEWEST_VALUES:
            raise InputError(
                f"The special regressor {special.names[0]!r} takes too few values to trace out the "
                "errors' distribution. It must be continuous, with a wide range."
            )
        # Utility is in the special regressor's units, and so is every prior.
        unit = panel.rows.memory.recall("special", lambda: special.scale[0] / 2)
        terms = {name: replace(x, scale=x.scale / unit) for name, x in design.terms.items()}
        errors = packing.by_alternative(panel, panel.base(self.base))
        return replace(
            design, terms=terms | {"errors": errors}, extras=design.extras | {"unit": unit}
        )

    def _errors(self, errors: Terms, unit: Array, priors: Priors) -> tuple[Array, Array, Array]:
        """The components' weights, locations and scales."""

        def sieve(site: str, sd: float, *shape: int) -> Array:
            prior = priors.choose(site, dist.Normal(0.0, sd).expand(shape).to_event(len(shape)))
            return numpyro.sample(
                site, prior, infer=hidden() | {"penalised": True, "jitter": sd / 3}
            )

        weights = jax.nn.softmax(sieve("error_log_weight", 1.0, self.components))
        locs = unit * sieve("error_loc", 3.0, self.components, len(errors.names))
        scales = unit * 0.5 * jnp.exp(sieve("error_log_scale", 0.75, self.components))
        # Each error less the base's is a mixture of logistics.
        mean, spreads = weights @ locs, (np.pi**2 / 3 * scales**2)[:, None]
        variance = weights @ ((locs - mean) ** 2 + spreads)
        skewness = weights @ ((locs - mean) * ((locs - mean) ** 2 + 3 * spreads)) / variance**1.5
        for row, value in {"mean": mean, "sd": jnp.sqrt(variance), "skew": skewness}.items():
            report(f"error_{row}", value, f"error_{row}", errors.names)
        return weights, locs @ errors.blocks[0][0, :, :, 0], scales

    def _generate(self, design: ChoiceDesign, priors: Priors) -> None:
        unit, special = design.extras["unit"], design.terms["special"]
        curves = unit * self._surface_utility(design, priors)
        utility = self._utility(design, priors, curves - special[special.names[0]])
        errors = self._errors(design.terms["errors"], unit, priors)
        self._observe(design, SieveChoice(utility, *errors, design.available), priors)

    @classmethod
    def simulate(cls, seed: int = 0, *, people: int = 500, tasks: int = 20) -> Simulation:
        """Section 5's binary choice: a concave rise in size, and a concave fall in effort."""
        random, shape = np.random.default_rng(seed), (people, tasks)
        segment, omega = (np.arange(people) >= 0.6 * people).astype(int), np.array([1.0, 2.0])
        size, x, effort = random.uniform(0, 2, (3, *shape))
        price, hump = random.uniform(-2.5, 12, shape), random.choice(2, shape, p=HUMPS[0])
        own = omega[segment, None]
        lead = 2 * (1 - np.exp(-size)) + own * x + 0.3 * (own * effort) ** 2 - price
        buys = lead + random.normal(HUMPS[1, hump], HUMPS[2, hump]) > 0
        first, second = np.eye(2)
        columns = {
            "choice": np.stack([buys, ~buys], axis=-1).astype(int),
            "price": (price + 2.5)[..., None] * first + 2.5 * second,
            "size": size[..., None] * first,
            "x": x[..., None] * first,
            "effort": effort[..., None] * second,
        }
        weights, means, sds = HUMPS
        offsets = means - weights @ means
        variance = weights @ (offsets**2 + sds**2)
        truth = simulation.rows("share", "12", [0.6, 0.4]) | {"omega[2]": 2.0}
        truth |= simulation.rows("coef", ["1:x", "2:x"], omega) | {"error_sd[A]": variance**0.5}
        truth["error_mean[A]"] = weights @ means
        truth["error_skew[A]"] = weights @ (offsets**3 + 3 * offsets * sds**2) / variance**1.5
        ids, shaped = (
            ("person", "task", "alternative"),
            {"increasing": "size", "decreasing": "effort"},
        )
        model = cls(
            classes=2, special="price", segmented="x", anchor=0.0, concave=True, additive=True
        )
        return Simulation(
            simulation.long_table(ids, "AB", columns),
            replace(model, **shaped),  # type: ignore[arg-type]
            simulation.truth(truth),
            {name: name for name in (*ids, "choice")},
            simulation.segments_table("person", segment),
        )
