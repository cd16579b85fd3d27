"""What the models with a shape-restricted utility share."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.nn import logsumexp

from custom_samplers import fastmath
from custom_samplers.compiling import held
from zoo import shapes
from zoo.data import ChoiceData, formulas
from zoo.data.design import ChoiceDesign
from zoo.data.formulas import Columns
from zoo.data.panel import Panel
from zoo.errors import InputError, InputWarning, require_choice
from zoo.priors import Priors
from zoo.segmentation import SegmentModel
from zoo.sites import hidden, report
from zoo.specification import option

_TYPICAL_RISE = 3.0  # of utility, over the range of the data
_STEP_SD = 1.25  # of the log of each step of the sieve
_SMOOTH_MAX = 8


@dataclass(frozen=True, kw_only=True)
class SurfaceModel(SegmentModel):
    # A normal approximation in the logs of the sieve's steps would be far too wide for its sum.
    _bootstrap: ClassVar[int | None] = 25

    decreasing: str | None = option(None, "Terms in which the unknown utility falls.")
    increasing: str | None = option(None, "Terms in which the unknown utility rises.")
    rescaled: str | None = option(None, "The term that omega rescales: the first, or 'none'.")
    anchor: float | None = option(
        None, "The value that rescaling leaves alone; by default, the mean."
    )
    concave: bool = option(False, "Make the utility concave in each of those terms.")
    additive: bool = option(False, "One curve a term, for any number, in place of a joint surface.")
    degree: int = option(6, "The degree of the Bernstein polynomials, from 1 to 12.")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("degree", self.degree, range(1, 13))

    def _random_terms(self) -> Mapping[str, Sequence[str | None]]:
        return {**super()._random_terms(), "surface": [self.decreasing, self.increasing]}

    def _rescaled(self, names: Sequence[str]) -> int | None:
        require_choice("term to rescale", self.rescaled or "none", [*names, "none"])
        if self.rescaled == "none" or self.classes == 1:
            return None
        return list(names).index(self.rescaled or names[0])

    def _box(self, panel: Panel, terms: Columns) -> np.ndarray:
        """Each term's least and greatest fitted values, and its anchor."""
        values = terms.values[panel.inside]

        def decide() -> np.ndarray:
            anchors = values.mean(axis=0)
            if self.anchor is not None:
                anchors[self._rescaled(terms.names) or 0] = self.anchor
            both = np.vstack([values, anchors])
            return np.stack([both.min(axis=0), both.max(axis=0), anchors])

        box = panel.rows.memory.recall("surface", decide)
        for name, column, low, high in zip(terms.names, values.T, *box[:2], strict=True):
            if outside := np.sum(
                (column < low - 1e-9 * (high - low)) | (column > high + 1e-9 * (high - low))
            ):
                warnings.warn(
                    f"{outside} rows have {name} outside the fitted range, {low:g} to {high:g}. "
                    "There the utility goes on in a straight line, which no data support.",
                    InputWarning,
                    stacklevel=2,
                )
        return box

    def design(self, data: ChoiceData) -> ChoiceDesign:
        panel, design = self._panel(data), super().design(data)
        if "surface" not in design.terms:
            return design
        names = design.terms["surface"].names
        if len(names) > 2 and not self.additive:
            raise InputError(
                f"A surface takes one or two terms, not {len(names)}. For more, set `additive`."
            )
        parts = [formulas.evaluate(panel, f) for f in (self.decreasing, self.increasing) if f]
        falling = len(parts[0].names) if self.decreasing else 0
        extras = {
            "box": self._box(panel, Columns(names, np.hstack([part.values for part in parts]))),
            "falls": np.arange(len(names)) < falling,
            "inside": None,
            # Its presence alone tells the model that it may have to extrapolate.
            "new": None if panel.training else np.zeros(0),
        }
        if panel.outside is not None:
            extras["inside"] = self._grid(panel).cells(panel.alternative != panel.outside, False)
        return replace(design, extras=design.extras | extras)

    def _omega(self, priors: Priors) -> Array:
        """Scaled so that the largest is just under one, and the basis covers every segment."""
        logs = self._contrasts("log_omega", jnp.array(1.0), priors, penalised=True)
        report("omega", jnp.exp(logs[1:] - logs[0]), "omega", self._labels[1:])
        return jnp.exp(logs - logsumexp(_SMOOTH_MAX * logs) / _SMOOTH_MAX)

    def _surface_utility(self, design: ChoiceDesign, priors: Priors) -> Any:
        """Zero at the anchors, in every segment."""
        if not (terms := design.terms.get("surface")):
            return 0.0
        (low, high, anchor), extras = design.extras["box"], design.extras
        slope = jnp.where(extras["falls"], -1, 1) / (high - low)
        centre = (anchor - jnp.where(extras["falls"], high, low)) * slope
        offsets = [(terms[name].mT - anchor[k]) * slope[k] for k, name in enumerate(terms.names)]
        if extras["inside"] is not None:
            offsets = [jnp.where(extras["inside"], offset, 0) for offset in offsets]
        # Flat, the polynomials vectorise.
        offsets, order = [offset.ravel() for offset in offsets], list(range(len(offsets)))
        if (first := self._rescaled(terms.names)) is not None:
            offsets[first] = self._omega(priors)[:, None] * offsets[first]
            order.sort(key=lambda k: k != first)

        groups = [[k] for k in order] if self.additive else [order]
        form = self.degree, len(groups[0]), self.concave
        preset = dist.Normal(0.0, _STEP_SD).expand([len(groups), shapes.parameter_count(*form)])
        notes = hidden() | {"penalised": True, "jitter": 0.5}
        steps = numpyro.sample("surface", priors.choose("surface", preset.to_event(2)), infer=notes)
        total = jnp.zeros(())
        for group, logs in zip(groups, steps, strict=True):
            values = _TYPICAL_RISE * shapes.coefficients(fastmath.exp(logs), *form)
            positions = [centre[k] + offsets[k] for k in group]
            total += shapes.evaluate(values, positions, within=extras["new"] is None)
            total -= shapes.evaluate(values, [centre[k] for k in group], within=True)
        total = held(design.counts[0, 0, 0] >= 0, lambda: jnp.atleast_2d(total))
        return total.reshape(-1, *design.counts.mT.shape).mT
