"""What the demand models share: prices, budgets, and the parameters that bend utility."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from zoo.data import formulas, packing
from zoo.data.design import Cells, ChoiceDesign, Terms
from zoo.data.formulas import Columns
from zoo.data.panel import Panel
from zoo.errors import InputError, require_choice
from zoo.priors import Priors
from zoo.sites import hidden, report
from zoo.specification import option
from zoo.tastes import TasteModel, Tastes

_KINDS = ("fixed", "normal", "flexible")
# As a covariate's scale, it gives the log of a parameter a prior standard deviation of 5/3.
_SCALE_OF_A_LOG = 3.0
_LINKS = {"log": jnp.exp, "logit": jax.nn.sigmoid}


class Parameter(NamedTuple):
    """A positive parameter, or with the logit link one below one; drawn on that link's scale."""

    labels: Sequence[str] = ()
    centre: float = 0.0
    link: str = "log"


@dataclass(frozen=True, kw_only=True)
class DemandModel(TasteModel):
    samplers: ClassVar[tuple[str, ...]] = ("hierarchical", "blocked", "algorithm7", "nuts", "ml")
    _constant_kinds: ClassVar[tuple[str, ...]] = ("none", *_KINDS)
    _mixture_passes: ClassVar[int] = 8
    _first_run: ClassVar[float] = 0.5

    constants: str = option("fixed", "A constant for each good: none, fixed, normal or flexible.")
    price: str = option("price", "The column of prices.")
    budget: str | None = option(None, "The column of each task's budget.")
    curvature: str = option("fixed", "The utility's own parameters: fixed, normal or flexible.")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("kind of curvature", self.curvature, _KINDS)

    @property
    def _groups(self) -> set[str]:
        return super()._groups | {self.curvature}

    def _panel(self, data: Any) -> Panel:
        panel = super()._panel(data)
        if panel.outside is not None:
            raise InputError(f"{type(self).__name__} takes no `outside` label: each row is a good.")
        return panel

    def _check_terms(self, panel: Panel, parts: Sequence[Columns]) -> None:
        if parts:
            super()._check_terms(panel, parts)

    def _grid(self, panel: Panel) -> packing.Grid:
        return packing.Grid(panel, aligned=True)

    def _positive(self, panel: Panel, name: str, kind: str) -> np.ndarray:
        panel.rows.refuse(
            panel.rows.numbers(name) <= 0, name, f"the {kind} {{value}} is not positive"
        )
        # Through a formula, so that an elasticity can follow it.
        return formulas.evaluate(panel, f"`{name}`").values[:, 0]

    def _budgets(self, panel: Panel, name: str) -> np.ndarray:
        """One a task."""
        values, budgets = self._positive(panel, name, "budget"), np.ones(len(panel.task_person))
        budgets[panel.task] = values
        differs = ~np.isclose(values, budgets[panel.task], rtol=1e-12, atol=0)
        panel.rows.refuse(differs, name, "the budget {value} differs from the rest of its task")
        return budgets

    def _with(
        self,
        design: ChoiceDesign,
        parameters: Mapping[str, Parameter],
        level: float = 0.0,
        **extras: Any,
    ) -> ChoiceDesign:
        """The design, with the utility's parameters. `level` is the constants' prior centre."""
        terms, centres, own = dict(design.terms), {}, {}
        for group, part in terms.items():
            centres[group] = np.array([level * name.startswith("asc:") for name in part.names])
        for name, (labels, centre, link) in parameters.items():
            own[f"{link} {name}"] = Terms((), np.full(len(labels) or 1, centre), tuple(labels))  # type: ignore[arg-type]
            if (group := self.curvature) != "fixed":
                names = tuple(f"{link}({name}:{x})" for x in labels) or (f"{link}({name})",)
                old = terms.get(group, Terms((), np.zeros(0), ()))  # type: ignore[arg-type]
                scale: Any = np.append(old.scale, np.full(len(names), _SCALE_OF_A_LOG))
                terms[group] = Terms(old.blocks, scale, old.names + names)
                centres[group] = np.append(centres.get(group, []), np.full(len(names), centre))
        return replace(design, terms=terms, extras=extras | {"centres": centres, "parameters": own})

    def _tastes(self, design: ChoiceDesign, priors: Priors) -> Tastes:
        sites = {
            "fixed": ("coef", 5),
            "normal": ("normal_loc", 5),
            "flexible": ("flexible_loc", 2.5),
        }
        for group, centre in design.extras["centres"].items():
            if not priors.classic:
                (site, width), scale = sites[group], design.terms[group].scale
                priors._prefer(site, dist.Normal(centre, width / scale).to_event(1))
        return super()._tastes(design, priors)

    def _parameters(self, design: ChoiceDesign, tastes: Tastes, priors: Priors) -> dict[str, Array]:
        """Each as (strip or 1, 1, label or 1)."""
        found = {}
        for key, terms in design.extras["parameters"].items():
            (link, name), size = key.split(), len(terms.names) or 1
            if self.curvature == "fixed":
                site = f"{link}_{name}"
                prior = priors.location(site, jnp.full(size, _SCALE_OF_A_LOG), centre=terms.scale)
                value = _LINKS[link](numpyro.sample(site, prior, infer=hidden()))
                report(name, value if terms.names else value[0], name, terms.names)
                found[name] = value[None, None]
            else:
                names = design.terms[self.curvature].names
                start = names.index(f"{link}({':'.join([name, *terms.names[:1]])})")
                own = _LINKS[link](tastes[self.curvature][:, start : start + size])
                found[name] = design.spread(own)[:, None]
        return found


def by_good(design: ChoiceDesign, values: Array) -> Cells:
    """From one value a fitted alternative to one a slot."""
    return values @ design.extras["goods"].blocks[0][0, :, :, 0]
