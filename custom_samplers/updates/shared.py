"""The gradient step for sites that everyone shares and no conjugate update covers.

Given everyone's tastes, a parameter of the likelihood can be pinned far more tightly than the
posterior pins it. So people follow it: each shifts by their own linear response to the move.
That shift is a shear, with Jacobian one, and the response is fixed when warm-up ends.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from custom_samplers import linalg
from custom_samplers.noise import Noise
from custom_samplers.reading.sites import Values
from custom_samplers.reading.target import Target
from custom_samplers.updates import hamiltonian
from custom_samplers.updates.adaptation import Clock
from custom_samplers.updates.people import Point


class SharedState(NamedTuple):
    chain: hamiltonian.HamiltonianState
    response: Float[Array, "shared size person"] | None


class SharedCurvature(NamedTuple):
    """Blocks of minus the Hessian."""

    within: Float[Array, "shared shared"]
    across: Float[Array, "shared size person"] | None


def _flatten(target: Target, z: Values) -> tuple[Array, Callable[[Array], Values]]:
    vector, unravel = ravel_pytree({name: z[name] for name in target.structure.shared})
    return vector, lambda moved: z | unravel(moved)


def _evaluate(
    target: Target, z: Values, labels: Values, vector: Array, position: Array
) -> tuple[Array, Array, Array | None, Point | None]:
    """The log density, its gradients in `vector` and `position`, and people's own part of it."""
    rebuild = _flatten(target, z)[1]

    def rest(vector: Array, position: Array) -> Array:
        return target.shared_density(target.with_position(rebuild(vector), position), labels)

    height, (slope, personal) = jax.value_and_grad(rest, (0, 1))(vector, position)
    if not target.structure.people_follow:
        return height, slope, None, None
    own, pull = jax.vjp(lambda v, p: target.own_density(rebuild(v))(p), vector, position)
    own_slope, own_personal = pull(jnp.ones_like(own))
    point = Point(position, own, own_personal)
    return height + own.sum(), slope + own_slope, personal + own_personal, point


def init(target: Target, z: Values) -> tuple[SharedState, SharedCurvature]:
    size = _flatten(target, z)[0].size
    follow = target.structure.people_follow
    response = jnp.zeros((size, target.size, target.people)) if follow else None
    return SharedState(hamiltonian.init(size), response), SharedCurvature(jnp.eye(size), response)


def curvature(target: Target, z: Values, labels: Values) -> SharedCurvature:
    vector, position = _flatten(target, z)[0], target.position(z)

    def gradients(vector: Array) -> tuple[Array, Array | None]:
        return _evaluate(target, z, labels, vector, position)[1:3]

    return SharedCurvature(*jax.tree.map(jnp.negative, linalg.jacobian_columns(gradients, vector)))


def retune(state: SharedState, measured: SharedCurvature, personal: Array | None) -> SharedState:
    """Set the response and the metric. `personal` whitens each person's precision."""
    precision, response = measured.within, None
    if measured.across is not None and personal is not None:
        white = jnp.einsum("mnp,snp->smp", personal, measured.across)
        response = -jnp.einsum("mnp,smp->snp", personal, white)
        precision -= jnp.einsum("smp,tmp->st", white, white)
    root = linalg.whitener(linalg.nearest_positive(precision))
    return SharedState(state.chain._replace(root=root), response)


def step(
    noise: Noise, state: SharedState, target: Target, z: Values, labels: Values, clock: Clock
) -> tuple[SharedState, Values, Point | None]:
    """The new state and values, and people's new point if they followed."""
    start, rebuild = _flatten(target, z)
    position = target.position(z)

    def evaluate(vector: Array) -> tuple[Array, Array, Point | None]:
        if state.response is None:
            return *_evaluate(target, z, labels, vector, position)[:2], None
        followed = position + jnp.tensordot(vector - start, state.response, 1)
        height, slope, personal, point = _evaluate(target, z, labels, vector, followed)
        assert personal is not None
        return height, slope + jnp.tensordot(state.response, personal, 2), point

    chain, vector, point = hamiltonian.step(noise, state.chain, evaluate, start, clock)
    z = rebuild(vector) if point is None else target.with_position(rebuild(vector), point.position)
    return state._replace(chain=chain), z, point
