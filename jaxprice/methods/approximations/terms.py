"""An American Black-Scholes option in units of its strike and its maturity."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# An option that can earn less than this share of its strike by early exercise is European.
_NEGLIGIBLE_GAIN = 1e-12


class Terms(NamedTuple):
    """An option with a strike of 1 and a maturity of 1: its kind, r T, q T and vol sqrt(T)."""

    kind: Array
    rate: Array
    dividend_yield: Array
    deviation: Array

    @property
    def earned(self) -> Array:
        """What exercise starts to earn: the interest for a put, the yield for a call."""
        return jnp.where(self.kind > 0, self.dividend_yield, self.rate)

    @property
    def forgone(self) -> Array:
        """What exercise gives up: the yield for a put, the interest for a call."""
        return jnp.where(self.kind > 0, self.rate, self.dividend_yield)

    @property
    def depth_at_expiry(self) -> Array:
        """The limit of the boundary's depth as expiry nears."""
        return jnp.log(jnp.where(self.forgone > self.earned, self.forgone / self.earned, 1.0))

    @property
    def _pays(self) -> Array:
        return jnp.maximum(self.earned, self.earned - self.forgone) > _NEGLIGIBLE_GAIN

    @property
    def has_one_boundary(self) -> Array:
        return self._pays & (self.earned >= 0)

    @property
    def has_two_boundaries(self) -> Array:
        return self._pays & (self.earned < 0)

    def d1(self, depth: Array) -> Array:
        growth = self.rate - self.dividend_yield
        return (self.kind * depth + growth) / self.deviation + self.deviation / 2

    def solvable(self, wanted: Array, earned: float, forgone: float) -> "Terms":
        """These terms with some deviation where they are `wanted`, and harmless ones elsewhere."""
        least = 3e-5 if self.rate.dtype == jnp.float32 else 1e-7
        is_call = self.kind > 0
        return Terms(
            self.kind,
            jnp.where(wanted, self.rate, jnp.where(is_call, forgone, earned)),
            jnp.where(wanted, self.dividend_yield, jnp.where(is_call, earned, forgone)),
            jnp.where(wanted, jnp.where(self.deviation > least, self.deviation, least), 0.2),
        )


def positive_root(variance: Array, slope: Array, level: Array) -> tuple[Array, Array]:
    """The larger z with variance z^2 / 2 + slope z = level, and the root of the discriminant."""
    root = jnp.sqrt(slope**2 + 2 * variance * level + 1e-14 * variance)
    return jnp.where(slope > 0, 2 * level / (root + slope), (root - slope) / variance), root
