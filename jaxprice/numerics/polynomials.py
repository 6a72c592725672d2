"""Polynomials with fixed coefficients or fixed nodes."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev


def horner(coefficients: Sequence[float], x: Array) -> Array:
    """The polynomial with these coefficients, lowest power first, unrolled so that it fuses."""
    value = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        value = value * x + coefficient
    return value


def lobatto_nodes(count: int) -> np.ndarray:
    """The Chebyshev-Lobatto nodes on (0, 1]. The node at 0 is left out: values vanish there."""
    return (1 - np.cos(np.pi * np.arange(1, count + 1) / count)) / 2


def lobatto_weights(count: int, x: np.ndarray) -> np.ndarray:
    """The weights, on a new last axis, that interpolate from `lobatto_nodes` to fixed points."""
    return chebyshev.chebvander(2 * x - 1, count) @ _to_chebyshev(count)


def lobatto_interpolate(values: Array, x: Array) -> Array:
    """Interpolate `values`, with `lobatto_nodes` on their first axis, by Clenshaw's recurrence."""
    count = len(values)
    coefficients = jnp.tensordot(_to_chebyshev(count), values, 1, precision="highest")
    centred = 2 * x - 1
    later = latest = jnp.zeros(())
    for order in range(count, 0, -1):
        later, latest = coefficients[order] + 2 * centred * later - latest, later
    return coefficients[0] + centred * later - latest


def _to_chebyshev(count: int) -> np.ndarray:
    nodes = np.append(0.0, lobatto_nodes(count))
    return np.linalg.inv(chebyshev.chebvander(2 * nodes - 1, count))[:, 1:]
