"""A prior for values in rising order."""

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints


class Sorted(dist.Distribution):
    """A vector's distribution restricted to rising vectors, up to a constant.

    `sample` is exact when the entries are exchangeable.
    """

    support = constraints.ordered_vector
    pytree_data_fields = ("unsorted",)

    def __init__(self, unsorted: dist.Distribution) -> None:
        self.unsorted = unsorted
        super().__init__(unsorted.batch_shape, unsorted.event_shape)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.sort(self.unsorted.sample(key, sample_shape), axis=-1)

    def log_prob(self, value: Array) -> Array:
        return self.unsorted.log_prob(value)
