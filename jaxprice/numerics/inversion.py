"""Draws from a law that is known only by its characteristic function."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_CELLS = 8192
# The width, in cells, of the normal kernel that keeps an atom from ringing.
_BLUR = 1.8
_REACHES = 16 * 0.5 ** (np.arange(48) / 2)
_TAIL = 1e-7
# In cells with less probability than this, derivatives go into the weight and not the draw.
_SPARSE = 1e-5


def draw_by_inversion(
    log_characteristic: Callable[[Array], Array], uniform: Array
) -> tuple[Array, Array]:
    """Draws of X with E[exp(X)] = 1, by inverting its distribution function on a grid.

    Args:
        log_characteristic: Maps complex frequencies, on a last axis, to values of shape (B, n).
        uniform: Uniform variates, of shape (paths,).

    Returns:
        The draws, and weights of 1. A draw cannot slide across a gap in the law as a parameter
        moves, so the derivatives of the weights carry that part.
    """
    reach = lax.stop_gradient(_reach(log_characteristic))
    cell = 2 * reach / _CELLS
    edges = cell * (jnp.arange(_CELLS + 1.0) - 0.5) - reach
    # Damping by exp(x / 2) keeps a heavy left tail from wrapping around to the right.
    order = jnp.arange(_CELLS // 2 + 1.0)
    frequency = math.pi * order / reach
    blurred = log_characteristic(frequency - 0.5j) - (_BLUR * cell * frequency) ** 2 / 2
    damped = jnp.fft.irfft(jnp.exp(blurred).conj() * (1 - 2 * (order % 2)))
    mass = damped * jnp.exp(-(edges[:, :-1] + cell / 2) / 2)
    below = 1 - jnp.pad(lax.cumsum(mass, axis=1, reverse=True), ((0, 0), (0, 1)))

    # Tweedie's formula takes the blur out again.
    floored = jnp.pad(jnp.maximum(mass, 1e-3 * _SPARSE), ((0, 0), (1, 1)), mode="edge")
    edges = edges + cell * _BLUR**2 * jnp.diff(jnp.log(floored))
    widths = jnp.diff(edges)
    growth = mass * jnp.exp(edges[:, :-1] + widths / 2) * (1 + widths**2 / 24)
    edges = edges - jnp.log(growth.sum(-1, keepdims=True) + below[:, :1] * jnp.exp(-reach))

    sparse = jnp.clip(2 - jnp.minimum(floored[:, 1:], floored[:, :-1]) / _SPARSE, 0.0, 1.0)
    stranded = lax.stop_gradient(sparse) * (below - lax.stop_gradient(below))
    below = below - stranded
    rising = lax.cummax(lax.stop_gradient(below), axis=1)
    index = jax.vmap(jnp.searchsorted, (0, None))(rising, uniform)
    index = jnp.clip(index - 1, 0, _CELLS - 1)

    def at(table: Array) -> Array:
        return jnp.take_along_axis(table, index, axis=1)

    probability = jnp.maximum(at(jnp.diff(below)), 1e-6 * _SPARSE)
    share = jnp.clip((uniform - at(below)) / probability, 0.0, 1.0)
    weight = 1 + at(jnp.diff(stranded)) / lax.stop_gradient(probability)
    return at(edges) + share * at(widths), weight


def _reach(log_characteristic: Callable[[Array], Array]) -> Array:
    """A distance that |X| all but never exceeds, from the means of (1 - cos(X / distance))^4."""
    reaches = jnp.asarray(_REACHES, float)
    frequencies = (jnp.arange(1.0, 5.0) / reaches[:, None]).ravel()
    cosines = jnp.expm1(log_characteristic(frequencies + 0j)).real.reshape(-1, reaches.size, 4)
    tail = (cosines * jnp.array([-7.0, 3.5, -1.0, 0.125])).sum(-1)
    exceeded = jnp.where(tail > _TAIL, reaches, reaches[-1]).max(-1, keepdims=True)
    return jnp.minimum(2 * exceeded, reaches[0])
