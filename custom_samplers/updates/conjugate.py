"""Normal and inverse Wishart conditionals, with their priors read from the model."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag
from jaxtyping import Float

from custom_samplers import fastmath, linalg
from custom_samplers.distributions import within_cap
from custom_samplers.noise import Noise
from custom_samplers.reading import sites
from custom_samplers.reading.sites import Site, Trace, Values
from custom_samplers.reading.structure import Population
from custom_samplers.reading.target import Target, components, members


def draw_normal(noise: Noise, precision: Array, information: Array) -> Array:
    """From normals whose means solve `precision @ mean = information`."""
    root = linalg.whitener(precision)
    white = linalg.times(root, information) + noise.normal(information.shape)
    return linalg.transpose_times(root, white)


def draw_wishart_root(
    noise: Noise, freedom: Float[Array, "*batch"], scale: Float[Array, "*#batch n n"]
) -> Float[Array, "*batch n n"]:
    """The whitener of an inverse Wishart draw, by Bartlett's decomposition."""
    size = scale.shape[-1]
    halves = (freedom[..., None] - size + 1 + jnp.arange(size)) / 2
    diagonal = 2**0.5 * fastmath.exp(noise.log_gamma(halves) / 2)
    below = jnp.tril(noise.normal((*freedom.shape, size, size)), -1)
    return (below + jnp.eye(size) * diagonal[..., None]) @ linalg.whitener(scale)


def draw_covariance(noise: Noise, site: Site, count: Array, scatter: Array) -> Array:
    """An inverse Wishart site, given the scatter of `count` residuals."""
    freedom, scale, cap = sites.inverse_wishart_prior(site)
    root = draw_wishart_root(noise, freedom + count, scale + scatter)
    draw = linalg.inverse(linalg.gram(root))
    if cap is None:
        return draw
    # Metropolis with the uncapped conditional as its proposal.
    return jnp.where(within_cap(draw, cap)[..., None, None], draw, site["value"])


class Regression:
    """Normal sites, as one vector of coefficients on which `predict` is affine."""

    def __init__(self, names: Sequence[str], trace: Trace, predict: Callable[[Values], Array]) -> None:
        self._shapes = {name: trace[name]["value"].shape for name in names}
        means, precisions = zip(*(sites.normal_prior(trace[name]) for name in names), strict=True)
        self.prior_mean = jnp.concatenate([mean.ravel() for mean in means])
        self.prior_precision = block_diag(*(row for rows in precisions for row in rows))
        self.baseline, linear = jax.linearize(
            lambda vector: predict(self.unravel(vector)), self.prior_mean
        )
        self.design = jax.vmap(linear)(jnp.eye(self.prior_mean.size))

    def unravel(self, vector: Array) -> Values:
        values, start = {}, 0
        for name, shape in self._shapes.items():
            stop = start + math.prod(shape)
            values[name], start = vector[start:stop].reshape(shape), stop
        return values

    def draw(self, noise: Noise, outcome: Array, precision: Array) -> tuple[Values, Array]:
        """Given rows of `outcome` whose errors have this precision; also the new prediction."""
        residual, repeats = outcome - self.baseline, 1
        if len(self.baseline) == 1:
            residual, repeats = residual.sum(0, keepdims=True), len(outcome)
        weighted = self.design @ precision
        gram = repeats * jnp.einsum("srm,trm->st", weighted, self.design)
        shift = draw_normal(noise, self.prior_precision + gram, jnp.tensordot(weighted, residual, 2))
        prediction = self.baseline + jnp.tensordot(shift, self.design, 1)
        return self.unravel(self.prior_mean + shift), prediction


def update_population(noise: Noise, target: Target, z: Values, population: Population) -> Values:
    """The mean and covariance of a normal population, given its people."""
    trace = target.trace(z)
    values = members(trace[population.site])
    loc, root = components(trace[population.site])
    if population.means:
        regression = Regression(
            population.means, trace, lambda means: components(target.trace(z | means)[population.site]).loc
        )
        means, loc = regression.draw(noise, values, linalg.gram(root[0]))
        z = z | means
    if name := population.covariance:
        count = jnp.array(len(values), float)
        z = z | {name: draw_covariance(noise, trace[name], count, linalg.gram(values - loc))}
    return z
