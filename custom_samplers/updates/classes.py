"""The normal classes of a mixture: who fits which, and their parameters given their members."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from custom_samplers import fastmath, linalg
from custom_samplers.noise import Noise
from custom_samplers.reading import sites
from custom_samplers.reading.sites import Site, Values
from custom_samplers.reading.structure import Population
from custom_samplers.reading.target import Components, Target, components, members
from custom_samplers.updates import conjugate


class Moments(NamedTuple):
    """Each person's 1, x and xx' in a row, so that sums by class are one matrix product."""

    centre: Float[Array, " term"]  # taken from x, against cancellation
    rows: Float[Array, "person 1+term+term*term"]


def moments(values: Float[Array, "person term"]) -> Moments:
    centre = values.mean(0)
    x = values - centre
    squares = (x[:, :, None] * x[:, None, :]).reshape(len(x), -1)
    return Moments(centre, jnp.concatenate([jnp.ones((len(x), 1)), x, squares], axis=1))


def fit_by_class(
    people: Moments, classes: Components, log_weights: Array
) -> Float[Array, "person class"]:
    """Weight times density, scaled so that each person's largest is one."""
    precision, loc = linalg.gram(classes.root), classes.loc - people.centre
    pull = linalg.times(precision, loc)
    constant = linalg.log_determinant(classes.root) - jnp.sum(loc * pull, axis=-1) / 2
    natural = jnp.column_stack([constant, pull, -precision.reshape(len(loc), -1) / 2])
    log_fit = people.rows @ natural.T + log_weights
    return fastmath.exp(log_fit - log_fit.max(axis=1, keepdims=True))


def draw_labels(noise: Noise, site: Site) -> Int[Array, " person"]:
    """Everyone's class, given the values and the parameters of a mixture site."""
    weights = sites.core(site["fn"]).mixing_distribution.probs.ravel()
    fit = fit_by_class(moments(members(site)), components(site), jnp.log(weights))
    return noise.categorical(fit)


def class_sizes(labels: Int[Array, " person"], count: int) -> Float[Array, " class"]:
    """As a sum over people, which devices can share. A scatter would gather all the labels."""
    return jax.nn.one_hot(labels, count, axis=0) @ jnp.ones(len(labels))


def is_conjugate(mixture: Population) -> bool:
    return set(mixture.classes) == {*mixture.means, mixture.covariance}


def draw_fresh(
    noise: Noise, target: Target, z: Values, mixture: Population, count: int
) -> tuple[Values, Components]:
    """`count` classes from the base measure: their sites' values, and their normals."""
    trace = target.trace(z)
    if mixture.covariance and mixture.means and is_conjugate(mixture):
        freedom, scale, cap = sites.inverse_wishart_prior(trace[mixture.covariance])
        if cap is None:
            mean, precision = (part[0] for part in sites.normal_prior(trace[mixture.means[0]]))
            loc = mean + noise.normal((count, len(mean))) @ linalg.whitener(precision)
            freedom = jnp.full(count, freedom.ravel()[0])
            root = conjugate.draw_wishart_root(
                noise, freedom, scale.reshape(-1, *precision.shape)[0]
            )
            covariance = linalg.inverse(linalg.gram(root))
            return {mixture.means[0]: loc, mixture.covariance: covariance}, Components(loc, root)

    def from_model(key: Array) -> tuple[Values, Components]:
        drawn = target.trace({name: z[name] for name in z if name not in mixture.classes}, key)
        values = {
            name: sites.stored(drawn[name], target.structure.direct) for name in mixture.classes
        }
        return values, components(drawn[mixture.site])

    keys = jax.random.split(noise.key(), math.ceil(count / len(z[mixture.classes[0]])))
    batches = jax.vmap(from_model)(keys)
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:count], batches)


def update_classes(
    noise: Noise, target: Target, z: Values, mixture: Population, labels: Array
) -> Values:
    """Each class's mean, then its covariance. An empty class is drawn from the base measure."""
    trace = target.trace(z)
    people = moments(members(trace[mixture.site]))
    loc, root = components(trace[mixture.site])
    count, size = loc.shape
    sums = jax.nn.one_hot(labels, count, axis=0) @ people.rows
    sizes, first, second = sums[:, 0], sums[:, 1 : 1 + size], sums[:, 1 + size :]
    z = dict(z)
    for name in mixture.means:
        prior_mean, prior_precision = sites.normal_prior(trace[name])
        precision = linalg.gram(root)
        information = linalg.times(prior_precision, prior_mean - people.centre)
        information += linalg.times(precision, first)
        posterior = prior_precision + sizes[:, None, None] * precision
        loc = z[name] = people.centre + conjugate.draw_normal(noise, posterior, information)
    if mixture.covariance:
        offset = loc - people.centre
        cross = offset[:, :, None] * (first - sizes[:, None] * offset / 2)[:, None, :]
        scatter = second.reshape(root.shape) - cross - cross.mT
        z[mixture.covariance] = conjugate.draw_covariance(
            noise, trace[mixture.covariance], sizes, scatter
        )
    if not is_conjugate(mixture):
        for name, fresh in draw_fresh(noise, target, z, mixture, count)[0].items():
            z[name] = jnp.where(sizes == 0, fresh.T, z[name].T).T
    return z
