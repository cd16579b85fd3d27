"""Linear algebra for large batches of small matrices."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from custom_samplers import fastmath


def times(matrix: Float[Array, "*#batch m n"], vector: Float[Array, "*batch n"]) -> Array:
    return jnp.einsum("...mn,...n->...m", matrix, vector)


def transpose_times(matrix: Float[Array, "*#batch m n"], vector: Float[Array, "*batch m"]) -> Array:
    return jnp.einsum("...mn,...m->...n", matrix, vector)


def gram(root: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    return jnp.einsum("...km,...kn->...mn", root, root)


@jax.jit
def whitener(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """The inverse Cholesky factor W: lower triangular, with W matrix W' = I.

    Gaussian elimination with the batch on the last axis, where a CPU vectorises it. LAPACK would
    be called once a matrix.
    """
    size = matrix.shape[-1]
    index = jnp.arange(size)

    def eliminate(pivot: Array, work: Array) -> Array:
        is_row, is_column = (index == pivot)[:, None, None], (index == pivot)[:, None]
        scale = 1 / jnp.sqrt(work[pivot, pivot])
        below = jnp.where((index > pivot)[:, None], work[:, pivot] * scale, 0)
        row = jnp.where(is_column, 1, work[pivot]) * scale
        return jnp.where(is_row, row, jnp.where(is_column, 0, work) - below[:, None] * row)

    work = jnp.moveaxis(matrix.reshape(-1, size, size), 0, -1)
    work = lax.fori_loop(0, size, eliminate, work)
    return jnp.tril(jnp.moveaxis(work, -1, 0).reshape(matrix.shape))


def inverse(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """Of positive definite matrices."""
    return gram(whitener(matrix))


def log_determinant(triangular: Float[Array, "*batch n n"]) -> Float[Array, "*batch"]:
    return fastmath.log(jnp.diagonal(triangular, axis1=-2, axis2=-1)).sum(-1)


def nearest_positive(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Flip negative eigenvalues and lift zero ones, whatever the units of the coordinates."""
    scale = jnp.sqrt(jnp.abs(jnp.diagonal(matrix)))
    scale = jnp.where(scale > 0, scale, 1)
    outer = jnp.outer(scale, scale)
    values, vectors = jnp.linalg.eigh(matrix / outer)
    values = jnp.maximum(jnp.abs(values), jnp.finfo(matrix.dtype).eps ** 0.6)
    return (vectors * values) @ vectors.T * outer
