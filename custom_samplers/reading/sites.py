"""Running a model at given values, and reading one site of the trace."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import block_diag
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.distributions.util import sum_rightmost

from custom_samplers import linalg
from custom_samplers.distributions import CappedInverseWishart
from custom_samplers.errors import refusal
from custom_samplers.logits import BetaLogit

PLATE = "person"

Site = dict[str, Any]
Trace = dict[str, Site]
Values = dict[str, Array]


def is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


@dataclass(frozen=True)
class Program:
    """A model with its arguments."""

    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]

    def run(self, choose: Callable[[Site], Array | None], key: Array | None = None) -> Trace:
        """The trace with each latent site set by `choose`, or drawn where that gives None."""
        model = handlers.substitute(
            self.model if key is None else handlers.seed(self.model, key),
            substitute_fn=lambda site: choose(site) if is_latent(site) else None,
        )
        return handlers.trace(model).get_trace(*self.args, **self.kwargs)

    def at(self, z: Values, direct: Collection[str], key: Array | None = None) -> Trace:
        """The trace at `z`, whose entries are unconstrained unless named in `direct`."""

        def constrain(site: Site) -> Array | None:
            name = site["name"]
            if name in direct or name not in z:
                return z.get(name)
            transform = biject_to(site["fn"].support)
            value = transform(z[name])
            if family(site) is dist.Beta:
                site["logit"] = z[name]
                return value
            log_det = transform.log_abs_det_jacobian(z[name], value)
            site["log_det"] = sum_rightmost(
                log_det, log_det.ndim - value.ndim + site["fn"].event_dim
            )
            return value

        return self.run(constrain, key)

    def prototype(self) -> Trace:
        """A trace of abstract values, good for types and shapes alone."""

        def feasible(site: Site) -> Array:
            support = site["fn"].support
            if support.is_discrete:
                raise refusal(site["name"], "it is discrete; sum it out, as MixtureSameFamily does")
            transform = biject_to(support)
            shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
            return transform(jnp.zeros(transform.inverse_shape(shape)))

        trace: Trace = {}
        jax.eval_shape(lambda: trace.update(self.run(feasible)))
        return trace


def stored(site: Site, direct: Collection[str]) -> Array:
    """The site's value in the form that `Program.at` takes."""
    value = jnp.asarray(site["value"], float)
    return value if site["name"] in direct else biject_to(site["fn"].support).inv(value)


def log_density(site: Site) -> Array:
    """By batch element, with the site's scale and the Jacobian of its constraint."""
    if "logit" in site:
        return logit_prior(site).log_prob(site["logit"])
    log_prob = site["fn"].log_prob(site["value"])
    if site["scale"] is not None:
        log_prob = site["scale"] * log_prob
    return log_prob + site["log_det"] if "log_det" in site else log_prob


def person_axis(site: Site) -> int | None:
    """The batch axis, counted from the right, that runs over people."""
    return next((f.dim for f in site.get("cond_indep_stack", ()) if f.name == PLATE), None)


def is_personal(site: Site) -> bool:
    return person_axis(site) is not None or PLATE in site.get("infer", {})


def by_person(site: Site, people: int) -> Array:
    """The site's log density, summed over everything but the person."""
    density = log_density(site)
    axis = person_axis(site)
    rows = jnp.moveaxis(density, 0 if axis is None else axis, 0)
    rows = rows.reshape(len(rows), -1)
    # A product with ones is several times faster than `sum` on a CPU.
    totals = rows @ jnp.ones(rows.shape[1], rows.dtype)
    owner = site["infer"].get(PLATE) if axis is None else None
    if owner is not None:
        return jax.ops.segment_sum(totals, owner, people)
    if len(totals) != people:
        raise refusal(site["name"], f"it has {len(totals)} rows for {people} people")
    return totals


def core(distribution: dist.Distribution) -> dist.Distribution:
    """The distribution inside any `expand` and `to_event`."""
    while isinstance(distribution, dist.ExpandedDistribution | dist.Independent):
        distribution = distribution.base_dist
    return distribution


def family(site: Site) -> type | None:
    """The exact class of the site's distribution. A scaled site belongs to no family."""
    return type(core(site["fn"])) if site["scale"] is None else None


def logit_prior(site: Site) -> dist.Distribution:
    """Of a Beta site."""
    return BetaLogit(core(site["fn"])).expand(site["fn"].shape()).to_event(site["fn"].event_dim)


def normal_prior(site: Site) -> tuple[Array, Array]:
    """A normal site's mean and precision, with its value seen as rows: (row, n), (row, n, n)."""
    prior, shape = core(site["fn"]), site["value"].shape
    size = shape[-1] if shape else 1
    mean = jnp.broadcast_to(prior.loc, shape).reshape(-1, size)
    if isinstance(prior, dist.Normal):
        variance = jnp.broadcast_to(prior.scale, shape).reshape(-1, size, 1) ** 2
        return mean, jnp.eye(size) / variance
    precision = jnp.broadcast_to(linalg.inverse(prior.covariance_matrix), (*shape, size))
    return mean, precision.reshape(-1, size, size)


def joint_normal_prior(trace: Trace, names: Collection[str]) -> tuple[Array, Array]:
    """The mean and precision of independent normal sites, in the order of `ravel_pytree`."""
    priors = [normal_prior(trace[name]) for name in sorted(names)]
    precision = block_diag(*(row for _, rows in priors for row in rows))
    return jnp.concatenate([mean.ravel() for mean, _ in priors]), precision


def inverse_wishart_prior(site: Site) -> tuple[Array, Array, Array | None]:
    """An inverse Wishart site's degrees of freedom, scale matrix and cap on variances."""
    prior, cap = core(site["fn"]), None
    if isinstance(prior, CappedInverseWishart):
        prior, cap = prior.uncapped, prior.cap
    return jnp.asarray(prior.concentration, float), prior.scale_matrix, cap


def normals(site: Site) -> dist.MultivariateNormal:
    """A population's normal distribution, or the batch of them that it mixes."""
    population = core(site["fn"])
    if isinstance(population, dist.MixtureSameFamily):
        return core(population.component_distribution)
    return population
