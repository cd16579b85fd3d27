"""The person step: everyone moves at once, and each is accepted alone."""

import os
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from custom_samplers import linalg
from custom_samplers.noise import Noise
from custom_samplers.updates.adaptation import Clock, acceptance_probability

Density = Callable[[Array], Array]

_LEAPFROG_STEPS = int(os.environ.get("L", 1))
_PERSISTENCE = float(os.environ.get("P", 0.8))
_GRADIENT_ACCEPTANCE = float(os.environ.get("A", 0.85))
_LEVEL_DRIFT = float(os.environ.get("DR", 0.1))
_WALK_ACCEPTANCE = 0.3


class Point(NamedTuple):
    position: Float[Array, "person size"]
    density: Float[Array, " person"]  # the person's own, without the populations
    gradient: Float[Array, "person size"]


class Prior(NamedTuple):
    loc: Float[Array, "#person size"]
    precision: Float[Array, "#person size size"]

    def add_to(self, point: Point) -> tuple[Array, Array]:
        """The whole conditional log density at `point`, and its gradient."""
        offset = point.position - self.loc
        pull = linalg.times(self.precision, offset)
        return point.density - jnp.sum(offset * pull, axis=-1) / 2, point.gradient - pull


class PeopleState(NamedTuple):
    point: Point
    momentum: Float[Array, "person size"]
    level: Float[Array, " person"]  # uniform on (-1, 1); its size is the Metropolis test's draw
    step_size: Float[Array, " person"]


def evaluate(density: Density, position: Array) -> Point:
    value, pull = jax.vjp(density, position)
    return Point(position, value, *pull(jnp.ones_like(value)))


def curvature(density: Density, position: Array) -> Float[Array, "person size size"]:
    """Minus each person's Hessian. People are independent, so one product serves them all."""

    def column(direction: Array) -> Array:
        tangent = jnp.broadcast_to(direction, position.shape)
        return jax.jvp(lambda at: evaluate(density, at).gradient, (position,), (tangent,))[1]

    return -jnp.moveaxis(lax.map(column, jnp.eye(position.shape[1])), 0, 1)


def init(noise: Noise, point: Point) -> PeopleState:
    people = point.density.shape
    momentum = noise.normal(point.position.shape)
    return PeopleState(point, momentum, 2 * noise.uniform(people) - 1, jnp.full(people, 0.3, float))


def _choose(accepted: Array, new: Point, old: Point) -> Point:
    return jax.tree.map(lambda a, b: jnp.where(accepted, a.T, b.T).T, new, old)


def gradient_step(
    noise: Noise, state: PeopleState, density: Density, prior: Prior, root: Array, clock: Clock
) -> PeopleState:
    """Hamiltonian steps in coordinates whitened by `root`, with momentum that lasts across sweeps.

    Lasting momentum (Horowitz 1991) gives long trajectories with the populations updated along
    the way. A rejection reverses it, so the test's uniform draw drifts instead of being redrawn,
    which bunches rejections together (Neal 2020).
    """
    fresh = noise.normal(state.momentum.shape)
    momentum = _PERSISTENCE * state.momentum + (1 - _PERSISTENCE**2) ** 0.5 * fresh
    step = (state.step_size * (0.6 + 0.8 * noise.uniform(state.level.shape)))[:, None]
    start, slope = prior.add_to(state.point)

    def leapfrog(_: int, carry: tuple[Point, Array, Array, Array]) -> tuple[Point, Array, Array, Array]:
        point, moving, _, force = carry
        moving += step / 2 * force
        point = evaluate(density, point.position + step * linalg.transpose_times(root, moving))
        height, slope = prior.add_to(point)
        force = linalg.times(root, slope)
        return point, moving + step / 2 * force, height, force

    carry = (state.point, momentum, start, linalg.times(root, slope))
    point, moved, end, _ = lax.fori_loop(0, _LEAPFROG_STEPS, leapfrog, carry)
    log_ratio = end - start + jnp.sum(momentum**2 - moved**2, axis=-1) / 2
    level = (state.level + 1 + _LEVEL_DRIFT) % 2 - 1
    ratio = jnp.exp(log_ratio)
    accepted = (jnp.abs(level) < ratio) & jnp.isfinite(log_ratio)
    return PeopleState(
        _choose(accepted, point, state.point),
        jnp.where(accepted[:, None], moved, -momentum),
        jnp.where(accepted, level / ratio, level),
        clock.tune(state.step_size, acceptance_probability(log_ratio), _GRADIENT_ACCEPTANCE),
    )


def random_walk_step(
    noise: Noise, state: PeopleState, density: Density, prior: Prior, root: Array, clock: Clock
) -> PeopleState:
    """Metropolis, with a normal proposal of precision proportional to what `root` whitens."""
    old = state.point
    jump = linalg.transpose_times(root, noise.normal(old.position.shape))
    position = old.position + state.step_size[:, None] * jump
    new = Point(position, density(position), old.gradient)  # the gradient goes unused
    acceptance = acceptance_probability(prior.add_to(new)[0] - prior.add_to(old)[0])
    return state._replace(
        point=_choose(noise.uniform(acceptance.shape) < acceptance, new, old),
        step_size=clock.tune(state.step_size, acceptance, _WALK_ACCEPTANCE),
    )
