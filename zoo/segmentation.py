"""What the models with discrete segments share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from custom_samplers.compiling import held
from zoo.data import ChoiceData, packing
from zoo.data.design import ChoiceDesign
from zoo.distributions.segments import SegmentedChoice
from zoo.errors import InputError, require_at_least
from zoo.priors import Priors
from zoo.sites import hidden, report, report_people
from zoo.specification import ChoiceModel, fixed_utility, option

# In units of utility: how far apart the starts of a search are.
_JITTER = 0.5


@dataclass(frozen=True, kw_only=True)
class SegmentModel(ChoiceModel):
    """Each site that differs by segment has the segments on its last axis, in any order."""

    samplers: ClassVar[tuple[str, ...]] = ("ml", "nuts")
    _constant_kinds: ClassVar[tuple[str, ...]] = ("none", "fixed", "segmented")
    _starts: ClassVar[int] = 20

    classes: int = option(2, "How many segments.")
    segmented: str | None = option(None, "Terms with a coefficient for each segment.")
    membership: str | None = option(None, "Person traits that move the chance of each segment.")
    constants: str = option("none", "A constant for each alternative: none, fixed or segmented.")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_at_least(1, classes=self.classes)
        if self.membership and self.classes == 1:
            raise InputError("membership needs two or more classes.")

    def _random_terms(self) -> Mapping[str, Sequence[str | None]]:
        return {"segmented": [self.segmented]}

    @property
    def _labels(self) -> list[str]:
        return [str(segment + 1) for segment in range(self.classes)]

    def design(self, data: ChoiceData) -> ChoiceDesign:
        panel = self._panel(data)
        if panel.training and len(panel.people) < self.classes:
            raise InputError(
                f"{self.classes} classes cannot be filled by {len(panel.people)} people."
            )
        traits = packing.traits(panel, self.membership) if self.membership else None
        return replace(super().design(data), traits=traits)

    def _contrasts(self, site: str, sd: Array, priors: Priors, **more: Any) -> Array:
        """Values by segment that sum to zero, so that no segment is special."""
        preset = dist.ZeroSumNormal(1.0, (self.classes,)).expand(sd.shape).to_event(sd.ndim)
        notes = hidden() | {"by_segment": True, "jitter": 0.25, "start": jnp.zeros(preset.shape())}
        return sd[..., None] * numpyro.sample(site, priors.choose(site, preset), infer=notes | more)

    def _log_shares(self, design: ChoiceDesign, priors: Priors) -> Array:
        odds = jnp.zeros((design.people, self.classes))
        if self.classes > 1:
            odds += self._contrasts("log_share", jnp.array(1.5), priors)
        if traits := design.traits:
            effects = self._contrasts("membership", 1.5 / jnp.asarray(traits.scale), priors)
            labels = [f"{segment}:{name}" for segment in self._labels[1:] for name in traits.names]
            report("relative_membership", (effects[:, 1:] - effects[:, :1]).T, "membership", labels)
            odds += traits.values @ effects
        if self.classes > 1:
            report("share", jax.nn.softmax(odds).mean(axis=0), "share", self._labels)
        return jax.nn.log_softmax(odds)

    def _linear_utility(self, design: ChoiceDesign, priors: Priors) -> Array:
        """As (segment, strip, task, alt)."""
        utility = fixed_utility(design, priors, _JITTER)
        if terms := design.terms.get("segmented"):
            scale = jnp.asarray(terms.scale)[:, None] * jnp.ones(self.classes)
            notes = hidden() | {"by_segment": True, "jitter": _JITTER / scale}
            coef = numpyro.sample(
                "segment_coef", priors.location("segment_coef", scale), infer=notes
            )
            labels = [f"{segment}:{term}" for segment in self._labels for term in terms.names]
            report("coef_by_segment", coef.T, "coef", labels)
            utility += terms.times_each(coef.T)
        return jnp.broadcast_to(utility, (self.classes, *design.counts.shape))

    def _utility(self, design: ChoiceDesign, priors: Priors, more: Any = None) -> Array:
        """The linear part and any `more`, stored once for the many passes that read it."""
        utility = self._linear_utility(design, priors)
        stored = (utility if more is None else utility + more).mT
        return held(design.counts[0, 0, 0] >= 0, lambda: stored).mT

    def _observe(self, design: ChoiceDesign, choices: Any, priors: Priors) -> None:
        log_shares = self._log_shares(design, priors)
        outcome = SegmentedChoice(choices, log_shares, design._owner, design._weights)
        chance = outcome.posterior(design.counts)
        labels = [f"segment[{segment}]" for segment in self._labels]
        # An analysis puts in the chances that the training data gave.
        chance = report_people("segment", chance, chance * (1 - chance), labels, segments=True)
        numpyro.sample("choice", outcome.given(chance), obs=design.counts, infer={"person": None})
