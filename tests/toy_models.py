"""Small models in plain NumPyro, written as a user would."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from custom_samplers import stick_breaking

PEOPLE = 4
COVARIATES = np.random.default_rng(0).normal(size=(PEOPLE, 2, 2))
TRAITS = np.linspace(-1, 1, PEOPLE)[:, None]
WISHART = dist.InverseWishart(6.0, np.array([[3.0, 1.0], [1.0, 2.0]]))


def standard(*shape):
    return dist.Normal(0.3, 0.8).expand(shape).to_event(len(shape))


def observe(y, tastes, scale=1.0):
    logits = scale * jnp.einsum("ptk,pk->pt", COVARIATES, tastes)
    numpyro.sample("y", dist.BernoulliLogits(logits).to_event(1), obs=y)


def normal_population(y):
    """Conjugate sites, a positive shared site, and a positive site of each person's own."""
    mean, shift = numpyro.sample("mean", standard(2)), numpyro.sample("shift", standard(2))
    covariance = numpyro.sample("covariance", WISHART)
    scale = numpyro.sample("scale", dist.Gamma(4.0, 4.0))
    with numpyro.plate("person", PEOPLE):
        tastes = numpyro.sample(
            "tastes", dist.MultivariateNormal(mean + TRAITS * shift, covariance)
        )
        attention = numpyro.sample("attention", dist.LogNormal(0.0, 0.4))
        observe(y, tastes, scale * attention[:, None])


def mixture(classes, concentration, class_sites):
    sticks = numpyro.sample(
        "sticks", dist.Beta(1.0, concentration).expand([classes - 1]).to_event(1)
    )
    with numpyro.plate("class", classes):
        components = class_sites()
    return dist.MixtureSameFamily(dist.CategoricalProbs(stick_breaking(sticks)), components)


def conjugate_classes(covariance_prior=WISHART):
    loc = numpyro.sample("loc", standard(2))
    return dist.MultivariateNormal(loc, numpyro.sample("covariance", covariance_prior))


def spherical_classes():
    loc, sd = numpyro.sample("loc", standard(2)), numpyro.sample("sd", dist.LogNormal(-0.5, 0.4))
    return dist.MultivariateNormal(loc, scale_tril=sd[:, None, None] * jnp.eye(2))


def dirichlet_process(y, classes=20, class_sites=conjugate_classes):
    population = mixture(
        classes, numpyro.sample("concentration", dist.Gamma(4.0, 5.0)), class_sites
    )
    with numpyro.plate("person", PEOPLE):
        observe(y, numpyro.sample("tastes", population))


def univariate_density(y, classes=20):
    def class_sites():
        loc = numpyro.sample("loc", dist.Normal(0.0, 2.0).expand([1]).to_event(1))
        variance = numpyro.sample("covariance", dist.InverseWishart(4.0, np.eye(1)))
        return dist.MultivariateNormal(loc, variance)

    population = mixture(classes, 1.0, class_sites)
    with numpyro.plate("person", len(y)):
        numpyro.sample("y", population, obs=y)
