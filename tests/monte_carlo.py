"""Comparisons whose tolerances come from Monte Carlo error, and the harnesses that feed them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from scipy.stats import norm

from custom_samplers.compiling import compiler_options
from zoo.inference.diagnostics import _statistic

# The chance that a correct sampler fails one comparison, over all its statistics.
FALSE_ALARM = 1e-3


def z_limit(statistics):
    return norm.isf(FALSE_ALARM / 2 / statistics)


def mean_and_error(draws):
    """From (chain, draw, statistic)."""
    draws = np.asarray(draws, float)
    return draws.mean(axis=(0, 1)), _statistic(draws, "mcse", "mean", 0.0)


def with_squares(draws):
    return np.concatenate([draws, np.square(draws)], axis=-1)


def excess(draws, expected, expected_error=0.0):
    """The largest z-score as a share of its limit: under 1 if the means agree."""
    mean, error = mean_and_error(draws)
    return np.max(np.abs(mean - expected) / np.hypot(error, expected_error)) / z_limit(len(mean))


def assert_same_posterior(first, second):
    """Means and second moments of two fits, with enough draws for the comparison to bite."""
    assert list(first.summary().index) == list(second.summary().index)
    assert min(fit.summary()["ess_bulk"].min() for fit in (first, second)) > 100
    draws = [
        with_squares(fit._groups["posterior"].to_stacked_array("x", ["chain", "draw"]).to_numpy())
        for fit in (first, second)
    ]
    assert excess(draws[0], *mean_and_error(draws[1])) < 1


def compiled(function):
    return jax.jit(function, compiler_options=compiler_options(once=False))


def constrained(kernel, state, data):
    return kernel.postprocess_fn((data,), {})(state.z)


def geweke(kernel, monitor, plant, bugs, *, sweeps=60_000, warmup=1000):
    """Geweke's (2004) test of a model whose argument is its observed site "y", or None.

    Returns the `excess` with no bug, then with each of `bugs` planted. `plant(bug)` patches the
    sampler by a traced switch, where 0 is no bug, so that one compilation serves every run.
    """

    def draw_joint(key, values):
        trace = handlers.trace(handlers.seed(handlers.substitute(kernel.model, values), key))
        return {name: site["value"] for name, site in trace.get_trace(None).items()}

    def statistics(values):
        return ravel_pytree(monitor(values))[0]

    keys = jax.random.split(jax.random.key(0), sweeps)
    prior = compiled(jax.vmap(lambda key: (lambda v: (statistics(v), v["y"]))(draw_joint(key, {}))))
    forward, data = prior(keys)
    forward = with_squares(np.asarray(forward))
    start = kernel.init(jax.random.key(1), warmup, None, (data[0],), {})

    @compiled
    def run(bug):
        plant(bug)

        def step(carry, key):
            state, y = carry
            state = kernel.sample(state, (y,), {})
            values = constrained(kernel, state, y)
            fresh = draw_joint(key, {name: values[name] for name in state.z})["y"]
            return (kernel._rebase(state, (fresh,)), fresh), statistics(values | {"y": y})

        return lax.scan(step, (start, data[0]), jax.random.split(jax.random.key(2), sweeps))[1]

    expected = forward.mean(axis=0), forward.std(axis=0) / np.sqrt(sweeps)
    return [
        excess(with_squares(run(jnp.array(bug))[None, warmup:]), *expected)
        for bug in range(bugs + 1)
    ]
