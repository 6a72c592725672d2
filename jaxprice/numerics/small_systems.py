"""Linear algebra on many tiny systems, with the batch on the last axis.

LAPACK would take them one at a time. Unrolled, each step is one vector loop over the batch.
"""

import functools
import operator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Past this size, unrolling costs more in compile time than it saves.
_MOST_UNROLLED = 8
# In a smaller batch, a loop's overhead outweighs what vectors gain.
_LEAST_VECTORISED = 32


def total(terms: Array) -> Array:
    """The sum over a short first axis.

    As a loop, it keeps XLA from fusing the terms into a reduction too large to vectorise.
    """
    if terms.shape[-1] < _LEAST_VECTORISED:
        return terms.sum(axis=0)
    return lax.scan(lambda sum_, term: (sum_ + term, None), jnp.zeros_like(terms[0]), terms)[0]


def weighted_total(weights: np.ndarray, terms: Array) -> Array:
    """The sum over a short first axis of constant `weights` times `terms`."""
    weights = weights.astype(terms.dtype)
    if len(terms) > _MOST_UNROLLED:
        return jnp.einsum("i...,i...->...", weights, terms, precision="highest")
    return functools.reduce(operator.add, (weight * terms[i] for i, weight in enumerate(weights)))


def apply_matrix(matrix: np.ndarray, vectors: Array) -> Array:
    """Contract the last axis of a constant `matrix` with the first of `vectors`, shape (n, B)."""
    matrix = matrix.astype(vectors.dtype)
    if len(vectors) > _MOST_UNROLLED:
        return jnp.tensordot(matrix, vectors, 1, precision="highest")
    products = (vectors[index] * matrix[..., index, None] for index in range(len(vectors)))
    return functools.reduce(operator.add, products)


def solve(matrix: Array, right: Array) -> Array:
    """Solve (n, n, B) systems for (n, B) right-hand sides by Gauss-Jordan, without pivoting."""
    size = len(right)
    rows = np.arange(size)[:, None]

    def eliminate(index: Array | int, system: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, right = system
        column = lax.dynamic_index_in_dim(matrix, index, 1, False, allow_negative_indices=False)
        pivot, row, entry = (
            lax.dynamic_index_in_dim(x, index, 0, allow_negative_indices=False)
            for x in (column, matrix, right)
        )
        factors = jnp.where(rows == index, 0.0, column) / pivot
        return matrix - factors[:, None] * row, right - factors * entry

    # Unrolled, XLA would recompute each step inside every later one.
    matrix, right = lax.fori_loop(0, size, eliminate, (matrix, right))
    return right / lax.slice_in_dim(matrix.reshape(size * size, -1), 0, None, size + 1)
