"""Compiling functions whose arguments mix arrays with plain Python values."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

Arrays = dict[int, Array]

# For code that runs once, where optimising would take longer than it saves.
QUICK = {"xla_backend_optimization_level": 0}


def split_arrays(tree: Any) -> tuple[Arrays, Callable[[Arrays], Any]]:
    """A pytree's arrays, and a function that puts arrays back among its other leaves."""
    leaves, structure = jax.tree.flatten(tree)
    arrays: Any = {i: x for i, x in enumerate(leaves) if isinstance(x, Array | np.ndarray)}
    others = [None if i in arrays else leaf for i, leaf in enumerate(leaves)]
    return arrays, lambda new: structure.unflatten([new.get(i, x) for i, x in enumerate(others)])


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def call_once(function: Callable[..., Any], *arguments: Any) -> Any:
    """Concrete arguments give a concrete result, even under a transformation such as `pmap`."""
    if is_traced(arguments):
        return function(*arguments)
    arrays, restore = split_arrays(arguments)
    with jax.core.eval_context():
        return jax.jit(lambda arrays: function(*restore(arrays)), compiler_options=QUICK)(arrays)
