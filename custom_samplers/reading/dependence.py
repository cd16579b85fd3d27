"""How each output of a function depends on each input, read from its jaxpr.

The answer needs no values, so it also holds for data that arrive later. It errs on the safe side:
any operation not listed here counts as nonlinear.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal


class Link(IntEnum):
    COPY = 0  # the same numbers in the same order, perhaps repeated
    AFFINE = 1
    NONLINEAR = 2


Links = dict[str, Link]

_COPIES = {"broadcast_in_dim", "convert_element_type", "copy", "reshape", "squeeze"}
_SUMS = {"add", "add_any", "concatenate", "cumsum", "neg", "pad", "reduce_sum", "rev", "slice"}
_SUMS |= {"split", "stack", "sub", "transpose", "unstack"}
_PRODUCTS = {"dot_general", "mul"}
_LINEAR_IN_FIRST = {"div", "dynamic_slice", "gather"}


def _weakest_link(equation: JaxprEqn, inputs: Sequence[Links]) -> Link:
    name = equation.primitive.name
    results: list[Any] = [out.aval for out in equation.outvars]
    if not all(jnp.issubdtype(result.dtype, jnp.floating) for result in results):
        return Link.NONLINEAR
    if name in _COPIES:
        return Link.COPY
    if (
        name in _SUMS
        or (name in _PRODUCTS and not all(inputs))
        or (name in _LINEAR_IN_FIRST and not any(inputs[1:]))
        or (name == "select_n" and not inputs[0])
    ):
        return Link.AFFINE
    return Link.NONLINEAR


def _propagate(jaxpr: Jaxpr, inputs: Sequence[Links]) -> list[Links]:
    known: dict[Any, Links] = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Links:
        return {} if isinstance(atom, Literal) else known.get(atom, {})

    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        if not any(operands):
            continue
        if equation.primitive.name == "jit":
            results = _propagate(equation.params["jaxpr"].jaxpr, operands)
        else:
            floor = _weakest_link(equation, operands)
            merged: Links = {}
            for operand in operands:
                for name, link in operand.items():
                    merged[name] = max(link, merged.get(name, floor))
            results = [merged] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def dependence(function: Callable[[dict[str, Any]], Any], inputs: dict[str, Any]) -> Any:
    """`function`'s output, with each array replaced by its links to the named inputs."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(inputs)
    links = _propagate(closed.jaxpr, [{name: Link.COPY} for name in sorted(inputs)])
    return jax.tree.unflatten(jax.tree.structure(shapes), links)
