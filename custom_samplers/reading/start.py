"""Where chains start."""

import contextlib

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints
from numpyro.infer import init_to_median

from custom_samplers.reading import sites
from custom_samplers.reading.sites import Site
from custom_samplers.reading.structure import INVERSE_WISHART


def central_value(site: Site) -> Array:
    """A value near the centre of the site's prior, and so in the right units.

    A site may name its own, as infer={"start": value}.
    """
    if "start" in site["infer"]:
        return site["infer"]["start"]
    prior, support = sites.core(site["fn"]), site["fn"].support
    shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
    if isinstance(prior, INVERSE_WISHART):
        freedom, scale, cap = sites.inverse_wishart_prior(site)
        value = scale / jnp.maximum(freedom - shape[-1], 1)[..., None, None]
        if cap is not None:
            value *= jnp.minimum(1, jnp.min(cap / jnp.diagonal(value, axis1=-2, axis2=-1)) / 2)
        return jnp.broadcast_to(value, shape)
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if support is constraints.real or isinstance(prior, dist.Beta | dist.Gamma):
        with contextlib.suppress(NotImplementedError):
            mean = jnp.asarray(prior.mean, float)
            return jnp.broadcast_to(jnp.where(jnp.isfinite(mean), mean, 0), shape)
    return init_to_median(site)
