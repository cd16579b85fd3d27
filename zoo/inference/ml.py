"""Fitting by maximum likelihood."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from scipy.stats import norm

from custom_samplers import linalg
from custom_samplers.compiling import Arrays, call_once, split_arrays
from custom_samplers.reading import sites
from custom_samplers.reading.sites import Program, Trace, Values
from custom_samplers.reading.start import central_value
from zoo.errors import InputError, listing
from zoo.inference import diagnostics
from zoo.inference.outcome import Outcome, Stopwatch
from zoo.inference.recording import Recorder

_MOST_ITERATIONS = 1000
_GRADIENT_TOLERANCE = 1e-7
# The step still to go, in standard errors, that counts as arrival.
_ARRIVED = 1e-3
# Information this far below its value at the start means an estimate has run off.
_COLLAPSED_INFORMATION = 1e-7
_DRAWS = 1000


def _minimise(loss: Any, start: Array) -> Array:
    solver = optax.lbfgs()
    value_and_grad = optax.value_and_grad_from_state(loss)

    def step(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        position, state = carry
        value, grad = value_and_grad(position, state=state)
        updates, state = solver.update(grad, state, position, value=value, grad=grad, value_fn=loss)
        return position + updates, state

    def unfinished(carry: tuple[Array, Any]) -> Array:
        count, grad = (optax.tree.get(carry[1], field) for field in ("count", "grad"))
        moving = jnp.linalg.norm(grad) > _GRADIENT_TOLERANCE
        stuck = optax.tree.get(carry[1], "learning_rate") == 0
        return (count == 0) | (moving & ~stuck & (count < _MOST_ITERATIONS))

    return lax.while_loop(unfinished, step, (start, solver.init(start)))[0]


def _hessian(function: Any, at: Array) -> Array:
    """A column at a time, so that memory does not grow with the number of parameters."""
    return lax.map(lambda unit: jax.jvp(jax.grad(function), (at,), (unit,))[1], jnp.eye(at.size))


def maximise(model: Any, design: Any, recorder: Recorder, seed: int) -> Outcome:
    """Priors play no part. The draws are from the estimate's asymptotic normal distribution."""
    if recorder.terms or recorder.mixtures:
        raise InputError("ml cannot fit a model with a population of tastes. Use a sampler.")
    arrays, restore = split_arrays(design)

    def starting_values(design: Any) -> Values:
        trace = Program(model, (design,), {}).run(central_value, jax.random.key(seed))
        return {name: sites.stored(trace[name], ()) for name in recorder.latent}

    def trace_at(vector: Array, arrays: Arrays) -> Trace:
        return Program(model, (restore(arrays),), {}).at(unravel(vector), ())

    def estimate(arrays: Arrays) -> tuple[Array, ...]:
        def loss(vector: Array) -> Array:
            observed = [s for s in trace_at(vector, arrays).values() if s.get("is_observed")]
            return -sum((sites.log_density(site).sum() for site in observed), jnp.zeros(()))

        # Whitened by the Hessian at the start, the search does not depend on the data's units.
        root = linalg.whitener(linalg.nearest_positive(_hessian(loss, start)))

        def whitened(offset: Array) -> Array:
            return loss(start + offset @ root)

        offset = _minimise(whitened, jnp.zeros_like(start))
        return (
            start + offset @ root,
            root,
            _hessian(whitened, offset),
            *jax.value_and_grad(whitened)(offset),
        )

    def describe(best: Array, draws: Array, arrays: Arrays) -> tuple[Any, ...]:
        def parameters(vector: Array) -> Array:
            return recorder.parameters(trace_at(vector, arrays))

        def latent(vector: Array) -> Values:
            return {name: trace_at(vector, arrays)[name]["value"] for name in recorder.latent}

        by_draw = jax.vmap(parameters)(draws), jax.vmap(latent)(draws)
        return parameters(best), jax.jacfwd(parameters)(best), *by_draw

    clock = Stopwatch()
    with clock.timing("compile"):
        start, unravel = ravel_pytree(call_once(starting_values, design))
        compiled = jax.jit(estimate).lower(arrays).compile()
    with clock.timing("sampling"):
        best, root, information, loss, gradient = jax.device_get(compiled(arrays))
    if not (np.isfinite(loss) and np.isfinite(information).all()):
        raise InputError("The likelihood is not finite. Check the data and the model for NaN.")

    eigenvalues, vectors = np.linalg.eigh(information)
    factor = root.T @ vectors / np.sqrt(np.maximum(eigenvalues, np.finfo(float).eps))
    noise = np.random.default_rng(seed).normal(size=(_DRAWS, len(best)))
    values, jacobian, draws, states = jax.device_get(
        call_once(describe, best, best + noise @ factor.T, arrays)
    )
    loadings = jacobian @ factor
    errors = np.linalg.norm(loadings, axis=1)
    problems = []
    if (flat := eigenvalues < _COLLAPSED_INFORMATION).any():
        affected = np.linalg.norm(loadings[:, flat], axis=1) > 0.9 * errors
        problems.append(
            f"Not converged: the likelihood has no finite maximum in "
            f"{listing(np.array(recorder.names)[affected])}. These terms predict some choices "
            "perfectly, or an alternative is never chosen. Remove them, or use a sampler."
        )
    elif np.linalg.norm(gradient @ vectors / np.sqrt(eigenvalues)) > _ARRIVED:
        problems.append("Not converged: the optimiser stopped short of a maximum. Try a sampler.")

    summary = pd.DataFrame(np.nan, pd.Index(recorder.names, name="parameter"), diagnostics.COLUMNS)
    summary["mean"], summary["sd"] = values, errors
    summary[["q5", "q50", "q95"]] = values[:, None] + np.outer(
        errors, norm.ppf(diagnostics.QUANTILES)
    )
    return Outcome(
        draws=draws[None],
        summary=summary,
        state_draws=list(range(_DRAWS)),
        states={name: value[None] for name, value in states.items()},
        people=np.zeros((2, 0, 0)),
        problems=problems,
        facts={"seconds": clock.seconds, "log_likelihood": -float(loss)},
    )
