"""What every model has, and what the models with a linear utility share."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from zoo.data import ChoiceData, formulas, identification, packing
from zoo.data.design import Cells, ChoiceDesign
from zoo.data.formulas import Columns
from zoo.data.panel import Panel
from zoo.errors import InputError, require_at_least, require_choice
from zoo.populations import Cap, Concentration
from zoo.priors import PRESETS, Priors
from zoo.simulation import Simulation
from zoo.sites import shown


def option(default: Any, meaning: str) -> Any:
    """A model's field that the command line offers as a flag."""
    return field(default=default, metadata={"help": meaning})


@dataclass(frozen=True, kw_only=True)
class Model(ABC):
    """A model's options. Calling it on its design runs the NumPyro model."""

    samplers: ClassVar[tuple[str, ...]]  # the first is the default

    prior: str = option("default", "'default' (on standardised covariates) or 'classic'.")
    priors: Mapping[str, dist.Distribution] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        require_choice("prior", self.prior, PRESETS)

    def __call__(self, design: Any) -> None:
        priors = Priors(self.prior, self.priors)
        self._generate(design, priors)
        priors.refuse_unused()

    @abstractmethod
    def _generate(self, design: Any, priors: Priors) -> None:
        """The NumPyro model."""

    @abstractmethod
    def design(self, data: Any) -> Any:
        """The arrays that the model takes, checked."""

    @classmethod
    @abstractmethod
    def simulate(cls, seed: int = 0) -> Simulation:
        """An example data set, with its truth."""


@dataclass(frozen=True, kw_only=True)
class MixtureModel(Model):
    """The options of a Dirichlet process mixture."""

    samplers: ClassVar[tuple[str, ...]] = ("blocked", "algorithm7", "nuts")

    classes: int = option(40, "The most classes that the mixture can have.")
    concentration: Concentration = option(
        None, "A number, or 'learnt'. By default it is learnt, or 1 under the classic prior."
    )
    variance_cap: Cap = option(None, "The largest variance in a class: one number, or one a term.")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_at_least(2, classes=self.classes)

    @property
    def _mixture_options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("classes", "concentration", "variance_cap")}


@dataclass(frozen=True, kw_only=True)
class ChoiceModel(Model):
    """The options of a model whose utility has a linear part."""

    _constant_kinds: ClassVar[Collection[str]] = ("none", "fixed", "normal")

    fixed: str | None = option(None, "Terms with one coefficient for everyone.")
    per_alternative: str | None = option(None, "Terms with a coefficient an alternative.")
    constants: str = option("none", "A constant for each alternative: none, fixed or normal.")
    base: Any = option(None, "The alternative with no constant. By default, the last label.")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("kind of constants", self.constants, self._constant_kinds)

    def _random_terms(self) -> Mapping[str, Sequence[str | None]]:
        """The formulas of each group of terms that varies over people."""
        return {}

    def _panel(self, data: ChoiceData) -> Panel:
        if not isinstance(data, ChoiceData):
            raise InputError(f"{type(self).__name__} needs ChoiceData: see ChoiceData.from_long.")
        return data._panel

    def _terms(self, panel: Panel) -> dict[str, list[Columns]]:
        base = panel.base(self.base)
        groups: dict[str, list[Columns]] = {
            group: [formulas.evaluate(panel, formula) for formula in written if formula]
            for group, written in {"fixed": [self.fixed], **self._random_terms()}.items()
        }
        if self.constants != "none":
            groups[self.constants].append(formulas.constants(panel, base))
        if self.per_alternative:
            groups["fixed"].append(formulas.per_alternative(panel, self.per_alternative, base))
        identification.check_choice_terms(panel, [p for parts in groups.values() for p in parts])
        return groups

    def design(self, data: ChoiceData) -> Any:
        panel = self._panel(data)
        groups = self._terms(panel)
        if self._random_terms() and len(panel.people) < 2:
            raise InputError(f"Tastes cannot vary: column {panel.person_name!r} has one person.")
        return packing.pack(panel, groups, getattr(self, "shift", None))


def fixed_utility(design: ChoiceDesign, priors: Priors) -> Cells:
    if "fixed" not in design.terms:
        return jnp.zeros(())
    terms = design.terms["fixed"]
    prior = priors.location("coef", jnp.asarray(terms.scale))
    return design.utility("fixed", numpyro.sample("coef", prior, infer=shown("coef", terms.names)))
