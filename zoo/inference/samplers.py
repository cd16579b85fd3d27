"""The samplers by name, with the run lengths that suit them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.infer import NUTS, init_to_sample
from numpyro.infer.mcmc import MCMCKernel

from custom_samplers import (
    Algorithm7,
    BlockedGibbs,
    GHKHamiltonian,
    HierarchicalGibbs,
    IdentifiedGibbs,
    NonidentifiedGibbs,
    with_ghk_uniforms,
)
from custom_samplers.compiling import call_once
from custom_samplers.kernel import ModelKernel
from custom_samplers.probit.structure import is_probit
from custom_samplers.reading import sites
from custom_samplers.reading.checks import Faults, not_finite, raise_first
from custom_samplers.reading.sites import Program, Site
from custom_samplers.reading.start import central_value
from custom_samplers.reading.structure import read_structure
from zoo.specification import Model

_TAIL_LOGIT = 4.0  # past this, a stick leaves the later classes under 2%


class Sampler(NamedTuple):
    kernel: Callable[..., MCMCKernel]
    warmup: int
    thin: int
    options: tuple[str, ...] = ()  # the keywords of `fit` that only some samplers take
    shards: bool = True


def _nuts_start(site: Site | None = None) -> Any:
    if site is None:
        return partial(_nuts_start)
    if not sites.is_latent(site):
        return None
    # People who start at one point would put NUTS in the neck of a funnel.
    return init_to_sample(site) if sites.is_personal(site) else central_value(site)


def _beta_as_logit(site: Site) -> Any:
    if not sites.is_latent(site) or sites.family(site) is not dist.Beta or "start" in site["infer"]:
        return None

    def reparam(name: str, *_: Any) -> tuple[None, Any]:
        # A logit's upper tail is as long as 1 / concentration. Stretched by that, it is no funnel.
        prior, stretch = sites.logit_prior(site), 1 / sites.core(site["fn"]).concentration0 - 1
        flat = dist.Normal().expand(prior.shape()).to_event(prior.event_dim).mask(False)
        free = numpyro.sample(f"{name}_free", flat)
        logit = free + stretch * jax.nn.softplus(free - _TAIL_LOGIT)
        log_slope = jnp.log1p(stretch * jax.nn.sigmoid(free - _TAIL_LOGIT))
        log_slope = log_slope.sum(tuple(range(-prior.event_dim, 0)))
        numpyro.factor(f"{name}_prior", prior.log_prob(logit) + log_slope)
        return None, dist.transforms.SigmoidTransform()(logit)

    return reparam


def _nuts(model: Callable[..., Any]) -> NUTS:
    exact = handlers.reparam(with_ghk_uniforms(model), _beta_as_logit)
    # NumPyro shrinks variances towards 0.001, which ruins a coefficient in small units.
    return NUTS(exact, init_strategy=_nuts_start, regularize_mass_matrix=False)


_PEOPLE, _LATENTS = ("person_step",), ("keep_latents",)

SAMPLERS = {
    "hierarchical": Sampler(HierarchicalGibbs, warmup=1000, thin=3, options=_PEOPLE),
    "blocked": Sampler(BlockedGibbs, warmup=1000, thin=5, options=_PEOPLE),
    "algorithm7": Sampler(Algorithm7, warmup=1000, thin=5, options=_PEOPLE, shards=False),
    "ghk": Sampler(GHKHamiltonian, warmup=300, thin=1, options=_LATENTS),
    "identified": Sampler(IdentifiedGibbs, warmup=2000, thin=10, options=_LATENTS),
    "nonidentified": Sampler(NonidentifiedGibbs, warmup=2000, thin=10, options=_LATENTS),
    "overrelaxed": Sampler(
        partial(NonidentifiedGibbs, overrelax=True), warmup=1000, thin=10, options=_LATENTS
    ),
    "nuts": Sampler(_nuts, warmup=1000, thin=1, shards=False),
}


def fastest(model: Callable[..., Any], design: Any) -> str:
    """A model's own default, or for a user's function the kernel that suits its structure."""
    if isinstance(model, Model):
        return model._default_sampler
    if hasattr(model, "samplers"):
        return model.samplers[0]
    program = Program(model, (design,), {})
    trace = program.prototype().values()
    if sum(map(is_probit, trace)) == 1 and not any(
        sites.is_latent(s) and sites.is_personal(s) for s in trace
    ):
        return "ghk"
    structure = read_structure(program)
    if structure.mixtures:
        return "blocked"
    return "hierarchical" if structure.personal else "nuts"


def check(kernel: MCMCKernel, design: Any) -> None:
    """The checks that need real numbers, which a compiled `init` does not have."""
    if isinstance(kernel, ModelKernel):
        kernel.check((design,))
        return

    def faults(design: Any) -> Faults:
        return not_finite(
            Program(kernel.model, (design,), {}).run(central_value, jax.random.key(0))
        )

    raise_first(call_once(faults, design))
