"""A floor under gamma, for prices that are known to be convex in the spot.

Where the true gamma is nearly zero, a grid's error can take it below. Zero is then always nearer
the truth.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

_Price = Callable[[Array, Any], Array]


def gamma_floor(price: _Price, spot: Array, inputs: Any, like: Array) -> Array:
    """Zeros `like` the price, with no slope, and the curvature that `price(spot, inputs)` lacks.

    It costs nothing unless it is differentiated twice in the spot.
    """
    shortfall = functools.partial(_shortfall, price)
    floor = _zero_with_slope(_zero_with_slope(shortfall, like.shape), like.shape)
    return floor(spot, lax.stop_gradient(inputs))


def _zero_with_slope(slope: _Price, shape: tuple[int, ...]) -> _Price:
    @jax.custom_jvp
    def zero(spot: Array, inputs: Any) -> Array:
        return jnp.zeros_like(spot, shape=shape)

    def rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        value, change = zero(*primals), tangents[0]
        return value, value if isinstance(change, SymbolicZero) else slope(*primals) * change

    zero.defjvp(rule, symbolic_zeros=True)
    return zero


def _shortfall(price: _Price, spot: Array, inputs: Any) -> Array:
    spot, one = lax.stop_gradient(spot), jnp.ones_like(spot)

    def delta(spot: Array) -> Array:
        return jax.jvp(lambda moved: price(moved, inputs), (spot,), (one,))[1]

    gamma = jax.jvp(delta, (spot,), (one,))[1]
    # The margin keeps rounding from undoing the floor.
    margin = 256 * jnp.finfo(spot.dtype).eps * (jnp.abs(gamma) + 1 / spot)
    return jnp.where((gamma < margin) & (gamma != 0), margin - gamma, 0.0)
