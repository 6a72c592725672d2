"""Filon quadrature: the integral over [-1, 1] of a smooth function times exp(i x t), for any x.

The function is replaced by its Legendre series, and each term is integrated exactly: P_n gives
2 i^n j_n(x), with the spherical Bessel function j_n. So the error does not grow with x.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxprice.numerics.polynomials import horner

_ORDERS = np.arange(16)
NODES, _WEIGHTS = legendre.leggauss(_ORDERS.size)
_POWERS_OF_I = np.array([1, 1j, -1, -1j])[_ORDERS % 4]
_TO_SERIES = _WEIGHTS[:, None] * legendre.legvander(NODES, _ORDERS[-1]) * (2 * _ORDERS + 1)

# Below this the power series of j_n is used, and above it the closed form. Neither then loses more
# to rounding than the decay of a Legendre series makes up for, even in float32.
_SWITCH = 4.5


def _power_series(n: int, power: int) -> float:
    k = power - n // 2
    if k < 0:
        return 0.0
    return (-0.5) ** k / (math.factorial(k) * math.prod(range(1, 2 * (n + k) + 2, 2)))


def _closed_form(n: int, k: int) -> float:
    return (-1) ** (k // 2) * math.comb(n + k, k) * math.perm(n, k) / 2**k


_NEAR = np.array([[_power_series(n, power) for n in range(16)] for power in range(15)])
_FAR = np.array([[_closed_form(n, k) for n in range(16)] for k in range(16)])


def coefficients(values: Array) -> Array:
    """The terms that `spherical_bessel` weights, from values at `NODES` on the last axis.

    The last few terms measure how well the nodes resolve the function.
    """
    return jnp.matmul(values, _TO_SERIES * _POWERS_OF_I, precision=lax.Precision.HIGHEST)


def spherical_bessel(x: Array) -> Array:
    """j_0(x) to j_15(x), on a new last axis."""
    is_near = jnp.abs(x) < _SWITCH
    inverse = 1 / jnp.where(is_near, 1.0, x)
    x, inverse, sin, cos = (y[..., None] for y in (x, inverse, jnp.sin(x), jnp.cos(x)))
    odd, sign = _ORDERS % 2 == 1, np.where(_ORDERS % 4 < 2, 1.0, -1.0)
    near = jnp.where(odd, x, 1.0) * horner(list(_NEAR), x * x)
    far = jnp.where(odd, -cos, sin) * horner(list(sign * _FAR[0::2]), inverse**2)
    far += jnp.where(odd, sin, cos) * horner(list(sign * _FAR[1::2]), inverse**2) * inverse
    return jnp.where(is_near[..., None], near, far * inverse)
