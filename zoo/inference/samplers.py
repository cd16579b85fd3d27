"""The samplers by name, with the run lengths that suit them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
from numpyro.infer import NUTS, init_to_sample
from numpyro.infer.mcmc import MCMCKernel

from custom_samplers import Algorithm7, BlockedGibbs, HierarchicalGibbs
from custom_samplers.compiling import call_once
from custom_samplers.kernel import ModelKernel
from custom_samplers.reading import sites
from custom_samplers.reading.checks import Faults, not_finite, raise_first
from custom_samplers.reading.sites import Program, Site
from custom_samplers.reading.start import central_value
from custom_samplers.reading.structure import read_structure


class Sampler(NamedTuple):
    kernel: Callable[..., MCMCKernel]
    warmup: int
    thin: int
    has_person_step: bool = True


def _nuts_start(site: Site | None = None) -> Any:
    if site is None:
        return partial(_nuts_start)
    if not sites.is_latent(site):
        return None
    # People who start at one point would put NUTS in the neck of a funnel.
    return init_to_sample(site) if sites.is_personal(site) else central_value(site)


def _nuts(model: Callable[..., Any]) -> NUTS:
    # NumPyro shrinks variances towards 0.001, which ruins a coefficient in small units.
    return NUTS(model, init_strategy=_nuts_start, regularize_mass_matrix=False)


SAMPLERS = {
    "hierarchical": Sampler(HierarchicalGibbs, warmup=1000, thin=3),
    "blocked": Sampler(BlockedGibbs, warmup=1500, thin=5),
    "algorithm7": Sampler(Algorithm7, warmup=1500, thin=5),
    "nuts": Sampler(_nuts, warmup=1000, thin=1, has_person_step=False),
}


def fastest(model: Callable[..., Any], design: Any) -> str:
    """A model's own default, or for a user's function the kernel that suits its structure."""
    if hasattr(model, "samplers"):
        return model.samplers[0]
    structure = read_structure(Program(model, (design,), {}))
    if structure.mixtures:
        return "blocked"
    return "hierarchical" if structure.personal else "nuts"


def check(kernel: MCMCKernel, model: Callable[..., Any], design: Any) -> None:
    """The checks that need real numbers, which a compiled `init` does not have."""
    if isinstance(kernel, ModelKernel):
        kernel.check((design,))
        return

    def faults(design: Any) -> Faults:
        return not_finite(Program(model, (design,), {}).run(central_value, jax.random.key(0)))

    raise_first(call_once(faults, design))
