"""The value of exercising at a boundary that is flat on each of two stretches of time."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.methods.approximations.base import AbstractApproximation
from jaxprice.methods.approximations.terms import Terms, positive_root
from jaxprice.numerics.normal import cdf
from jaxprice.numerics.polynomials import horner
from jaxprice.numerics.special import expm1_ratio

_FIRST_STRETCH = (math.sqrt(5) - 1) / 2
_QUADRATURE = np.array(np.polynomial.legendre.leggauss(32))[..., None, None]
# The spot at the end of the first stretch is followed for this many standard deviations.
_SPREAD = 6.5
_FAR_TAIL = -12.0


class BjerksundStensland(AbstractApproximation):
    """Bjerksund and Stensland's (2002) approximation for American Black-Scholes options.

    It values a rule that a holder could follow, so it is a lower bound. It has no setting and does
    not converge. The rule has no form for two exercise boundaries, as of a put with q < r < 0.
    Those options get the price of `BaroneAdesiWhaley`, which is no bound.
    """

    def chunk_size(self, option: object, market: object, model: object) -> int:
        return 64

    def _depth(self, terms: Terms) -> Array:
        return _trigger(terms, 1.0)

    def _held(self, terms: Terms, depth: Array, log_spot: Array, european: Array) -> Array:
        # A call is the put with spot and strike exchanged, and rate and yield.
        put = Terms(-jnp.ones_like(terms.kind), terms.earned, terms.forgone, terms.deviation)
        start = jnp.maximum(-terms.kind * log_spot, -depth)
        first, second = -depth, -jnp.minimum(_trigger(terms, 1 - _FIRST_STRETCH), depth)
        early = _flat_rule(put, start, first, second, _FIRST_STRETCH)

        # The paper's bivariate normal terms overflow at low volatility. Their integral does not.
        width = put.deviation * math.sqrt(_FIRST_STRETCH)
        centre = start + _drift(put) * _FIRST_STRETCH
        lowest = jnp.clip((second - centre) / width, -_SPREAD, _SPREAD)
        half = (_SPREAD - lowest) / 2
        nodes, weights = _QUADRATURE.astype(half.dtype)
        z = lowest + half * (1 + nodes)
        then = jnp.maximum(centre + width * z, second)
        untouched = -jnp.expm1(-2 * (start - first) * (then - first) / width**2)
        density = jnp.exp(-put.rate * _FIRST_STRETCH - z**2 / 2) / math.sqrt(2 * math.pi)
        rest = _flat_rule(put, then, second, jnp.zeros_like(second), 1 - _FIRST_STRETCH)
        late = half * (weights * density * untouched * rest).sum(axis=0)
        return (early + late) * jnp.where(terms.kind > 0, jnp.exp(log_spot), 1.0)


def _trigger(terms: Terms, time: float) -> Array:
    """The depth of the flat boundary with `time` to run: between its limits at 0 and for ever."""
    carry, variance = terms.forgone - terms.earned, terms.deviation**2
    excess, _ = positive_root(variance, carry + variance / 2, terms.earned)
    nearest = jnp.exp(terms.depth_at_expiry)
    inverse_gap = jnp.where(carry > 0, 2 * terms.earned / (variance * (1 + excess)), excess)
    spread = terms.deviation * math.sqrt(time)
    # Under a strong carry the paper's boundary turns back and crosses the strike. It is held once
    # its travel has fallen to three quarters of the peak.
    has_turned = -carry * time > 1.5 * spread
    travel = jnp.where(has_turned, -0.75 * variance / carry, carry * time + 2 * spread) / nearest
    return terms.depth_at_expiry + jnp.log1p(travel / nearest * expm1_ratio(-travel * inverse_gap))


def _drift(put: Terms) -> Array:
    return put.rate - put.dividend_yield - put.deviation**2 / 2


def _flat_rule(put: Terms, start: Array, barrier: Array, top: Array, time: float) -> Array:
    """A put exercised when the log spot falls to `barrier`, or after `time` if below `top`."""
    variance, width = put.deviation**2, put.deviation * math.sqrt(time)
    height, drift = start - barrier, _drift(put)

    decay, speed = positive_root(variance, -drift, put.rate)
    bell = -put.rate * time - ((height + drift * time) / width) ** 2 / 2
    touch = _weighted_cdf(-height * decay, (speed * time - height) / width, bell)
    touch += _weighted_cdf(
        height * (decay - 2 * drift / variance), -(speed * time + height) / width, bell
    )

    def ends_below(level: Array, drift: Array) -> Array:
        """The chance to end below `level` untouched, up to a constant."""
        direct = (level - start - drift * time) / width
        mirrored = (barrier - height - level + drift * time) / width
        bell = -(direct**2) / 2 - 2 * height * (level - barrier) / width**2
        return cdf(direct) + _weighted_cdf(-2 * drift * height / variance, mirrored, bell)

    cash, shares = (ends_below(top, d) - ends_below(barrier, d) for d in (drift, drift + variance))
    at_end = jnp.exp(-put.rate * time) * cash - jnp.exp(start - put.dividend_yield * time) * shares
    return at_end - jnp.expm1(barrier) * touch


def _weighted_cdf(log_weight: Array, d: Array, bell: Array) -> Array:
    """exp(log_weight) N(d), given `bell` = log_weight - d^2 / 2, which holds in the far tail."""
    is_far = d < _FAR_TAIL
    mills = horner([1.0, -1.0, 3.0, -15.0, 105.0], 1 / d**2) / (-d * math.sqrt(2 * math.pi))
    return jnp.exp(jnp.where(is_far, bell, log_weight)) * jnp.where(is_far, mills, cdf(d))
