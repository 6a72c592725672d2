"""The standard normal distribution."""

import math

import jax.numpy as jnp
from jax import Array, lax


def pdf(x: Array) -> Array:
    """The density."""
    return jnp.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)


def cdf(x: Array) -> Array:
    """The distribution function, to full relative precision in the lower tail."""
    return 0.5 * lax.erfc(-x * math.sqrt(0.5))
