"""What the kernels assume and a jaxpr cannot show, checked on the model's own numbers."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from custom_samplers.distributions import stick_breaking
from custom_samplers.errors import refusal
from custom_samplers.reading import sites
from custom_samplers.reading.sites import Program, Trace, Values
from custom_samplers.reading.structure import Population, Structure
from custom_samplers.reading.target import Target, components

# Whether each (site, reason to refuse it) holds.
Faults = dict[tuple[str, str], Array]


def _differ(left: Array, right: Array) -> Array:
    tolerance = jnp.finfo(float).eps ** 0.4
    return jnp.any(jnp.abs(left - right) > tolerance * jnp.max(jnp.abs(left) + jnp.abs(right)))


def not_finite(trace: Trace) -> Faults:
    reason = "its log density is not finite at the starting values; look for NaN or impossible data"
    return {
        (name, reason): ~jnp.isfinite(sites.log_density(site)).all()
        for name, site in trace.items()
        if site["type"] == "sample"
    }


def _people_interact(target: Target, z: Values, random: np.random.Generator) -> Faults:
    """If each density uses one person's values, weighting the densities weights the gradients."""

    def density(name: str, position: Array) -> Array:
        site = target.trace(target.with_position(z, position))[name]
        return sites.by_person(site, target.people)

    weights = jnp.asarray(random.uniform(0.5, 1.5, target.people))
    faults = {}
    for name in target.structure.own:
        _, pull = jax.vjp(partial(density, name), target.position(z))
        (gradients,) = jax.vmap(pull)(jnp.stack([jnp.ones_like(weights), weights]))
        reason = "one person's part of it depends on other people's latent values"
        faults[name, reason] = _differ(weights * gradients[0], gradients[1])
    return faults


def _not_dirichlet_process(target: Target, z: Values, mixture: Population) -> Faults:
    assert mixture.sticks
    trace = target.trace(z)
    prior = sites.core(trace[mixture.sticks]["fn"])
    weights = sites.core(trace[mixture.site]["fn"]).mixing_distribution.probs
    rolled = target.trace(z | {name: jnp.roll(z[name], 1, axis=0) for name in mixture.classes})

    def by_class(trace: Trace) -> list[Array]:
        densities = [sites.log_density(trace[name]) for name in mixture.classes]
        return [*components(trace[mixture.site]), *densities]

    unlike = [
        _differ(jnp.roll(before, 1, axis=0), after)
        for before, after in zip(by_class(trace), by_class(rolled), strict=True)
    ]
    concentration = jnp.asarray(prior.concentration0, float)
    return {
        (mixture.sticks, "sticks must be Beta(1, concentration), with one concentration"): (
            jnp.any(prior.concentration1 != 1) | _differ(concentration, concentration.mean())
        ),
        (mixture.site, f"its weights are not stick_breaking() of {mixture.sticks!r}"): _differ(
            weights.ravel(), stick_breaking(trace[mixture.sticks]["value"])
        ),
        (mixture.site, "its classes do not all have the same prior"): jnp.any(jnp.stack(unlike)),
    }


def find_faults(program: Program, structure: Structure, z: Values) -> Faults:
    target = Target(program, structure, z)
    random = np.random.default_rng(0)

    def nudge(name: str) -> Array:
        # Starting values are alike across people and classes, which would hide a fault.
        if name in structure.direct:
            return z[name] * random.uniform(0.8, 1, (*z[name].shape[:-2], 1, 1))
        return z[name] + random.normal(0, 0.1, z[name].shape)

    nudged = {name: nudge(name) for name in z}
    faults = not_finite(target.trace(z)) | _people_interact(target, nudged, random)
    for mixture in structure.mixtures:
        faults |= _not_dirichlet_process(target, nudged, mixture)
    return faults


def raise_first(faults: dict[tuple[str, str], Any]) -> None:
    for (site, reason), found in faults.items():
        if found:
            raise refusal(site, reason)
