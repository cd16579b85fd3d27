"""The multinomial logit."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax
from jaxtyping import Bool, Float
from numpyro.distributions import constraints

from custom_samplers import fastmath

# Finite, so that a count of zero times this is zero.
_UNAVAILABLE = -1e30
_MOST_UNROLLED = 20


def _over_alternatives(
    combine: Callable[..., Array], reduce: Callable[..., Array], x: Array
) -> Array:
    """Reduce axis -2. Unrolled, a CPU vectorises it along the tasks on the last axis."""
    if x.shape[-2] > _MOST_UNROLLED:
        return reduce(x, axis=-2)
    return functools.reduce(combine, [x[..., j, :] for j in range(x.shape[-2])])


_sum = functools.partial(_over_alternatives, jnp.add, jnp.sum)
_max = functools.partial(_over_alternatives, jnp.maximum, jnp.max)


def _value_and_slope(utility: Array, counts: Array) -> tuple[Array, Array]:
    top = lax.stop_gradient(_max(utility))
    odds = fastmath.exp(utility - top[..., None, :])
    total, choices = _sum(odds), _sum(counts)
    value = _sum(counts * utility) - choices * (top + fastmath.log(total))
    return value, counts - odds * (choices / total)[..., None, :]


@jax.custom_jvp
def _log_likelihood(
    utility: Float[Array, "*batch alt task"], counts: Float[Array, "*batch alt task"]
) -> Float[Array, "*batch task"]:
    return _value_and_slope(utility, counts)[0]


@_log_likelihood.defjvp
def _log_likelihood_jvp(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    value, slope = _value_and_slope(*primals)
    return value, jnp.sum(slope * tangents[0], axis=-2)


class LogitChoice(dist.Distribution):
    """How often each alternative is chosen, with probabilities softmax(utility).

    `log_prob` is that of the choices in the order made, so it has no multinomial coefficient, and
    counts give the same likelihood as one task a choice. `choices` is how many `sample` draws.
    """

    support = constraints.independent(constraints.nonnegative_integer, 1)
    pytree_data_fields = ("utility", "choices")

    def __init__(
        self,
        utility: Float[Array, "*batch alt"],
        available: Bool[Array, "*#batch alt"] | None = None,
        choices: Array | int = 1,
    ) -> None:
        self.utility = jnp.asarray(utility, float)
        if available is not None:
            self.utility = jnp.where(available, self.utility, _UNAVAILABLE)
        self.choices = choices
        super().__init__(self.utility.shape[:-1], self.utility.shape[-1:])

    @property
    def probs(self) -> Float[Array, "*batch alt"]:
        return jax.nn.softmax(self.utility)

    @property
    def mean(self) -> Float[Array, "*batch alt"]:
        return jnp.expand_dims(self.choices, -1) * self.probs

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        choices = jnp.broadcast_to(self.choices, (*sample_shape, *self.batch_shape))
        return jax.random.multinomial(key, choices, self.probs, shape=self.shape(sample_shape))

    def log_prob(self, value: Float[Array, "*batch alt"]) -> Float[Array, "*batch"]:
        utility, counts = jnp.broadcast_arrays(self.utility, jnp.asarray(value, self.utility.dtype))
        log_prob = _log_likelihood(jnp.atleast_2d(utility).mT, jnp.atleast_2d(counts).mT)
        return log_prob.reshape(utility.shape[:-1])
