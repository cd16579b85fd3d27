"""The skew-normal-logistic distribution (Burda, Harding and Hausman 2008, equation 3.5)."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float
from numpyro.distributions import constraints


class SkewNormalLogistic(dist.Distribution):
    """The density 2 N(x; loc, covariance) sigmoid(skewness' (x - loc))."""

    support = constraints.real_vector
    pytree_data_fields = ("normal", "skewness")

    def __init__(
        self,
        loc: Float[Array, "*#batch term"],
        covariance: Float[Array, "*#batch term term"],
        skewness: Float[Array, "*#batch term"],
    ) -> None:
        loc, self.skewness = jnp.broadcast_arrays(
            jnp.asarray(loc, float), jnp.asarray(skewness, float)
        )
        self.normal = dist.MultivariateNormal(loc, jnp.asarray(covariance, float))
        super().__init__(self.normal.batch_shape, self.normal.event_shape)

    def _slant(self, value: Array) -> Array:
        return jnp.sum(self.skewness * (value - self.normal.loc), axis=-1)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        normal_key, side_key = jax.random.split(key)
        draw = self.normal.sample(normal_key, sample_shape)
        kept = jax.random.bernoulli(side_key, jax.nn.sigmoid(self._slant(draw)))
        return jnp.where(kept[..., None], draw, 2 * self.normal.loc - draw)

    def log_prob(self, value: Array) -> Array:
        return jnp.log(2) + self.normal.log_prob(value) + jax.nn.log_sigmoid(self._slant(value))
