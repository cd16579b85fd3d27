"""Beta sites as logits.

Under a small concentration, a stick is often within 1e-16 of one. Its value then rounds, and a
density computed from the value rules such concentrations out. Its logit keeps the information.
"""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import betaln
from numpyro.distributions import constraints


class BetaLogit(dist.Distribution):
    """The logit of a Beta variable."""

    support = constraints.real
    pytree_data_fields = ("ones", "zeros")

    def __init__(self, beta: dist.Beta) -> None:
        self.ones, self.zeros = jnp.broadcast_arrays(beta.concentration1, beta.concentration0)
        super().__init__(beta.batch_shape)

    def log_prob(self, value: Array) -> Array:
        powers = self.ones * jax.nn.log_sigmoid(value) + self.zeros * jax.nn.log_sigmoid(-value)
        return powers - betaln(self.ones, self.zeros)
