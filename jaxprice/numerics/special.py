"""Ratios that are 0/0 at the origin, with right values and derivatives there."""

import jax.numpy as jnp
from jax import Array

_SMALL = 1e-3


def expm1_ratio(x: Array) -> Array:
    """(exp(x) - 1) / x, for real or complex x."""
    small = jnp.abs(x) < _SMALL
    safe = jnp.where(small, 1.0, x)
    series = 1 + x / 2 * (1 + x / 3 * (1 + x / 4 * (1 + x / 5)))
    return jnp.where(small, series, jnp.expm1(safe) / safe)


def log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x, for real or complex x."""
    small = jnp.abs(x) < _SMALL
    safe = jnp.where(small, 1.0, x)
    series = 1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x / 5)))
    return jnp.where(small, series, jnp.log1p(safe) / safe)
