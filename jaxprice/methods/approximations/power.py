"""An early-exercise premium that is a power of the spot, and meets the payoff smoothly.

A `side` is 1 short of the exercise region, and -1 beyond a region that has two ends.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxprice.methods.approximations.terms import Terms, positive_root
from jaxprice.numerics.normal import cdf
from jaxprice.numerics.special import expm1_ratio

_DEEPEST = 60.0
_MOST_STEPS = 100


class Power(NamedTuple):
    """The premium varies as spot^`exponent`, the root of a quadratic with this `level`."""

    exponent: Array
    level: Array
    signed_root: Array


def power(terms: Terms, side: Array | float) -> Power:
    variance, level = terms.deviation**2, 1 / expm1_ratio(-terms.rate)
    drift, sign = terms.rate - terms.dividend_yield - variance / 2, terms.kind * side
    size, root = positive_root(variance, sign * drift, level)
    return Power(sign * size, level, sign * root)


def premium_at(terms: Terms, depth: Array, exponent: Array) -> Array:
    """The premium at a boundary."""
    shares, _ = _shortfalls(terms, depth)
    return terms.kind * shares * jnp.exp(terms.kind * depth) / exponent


def only_depth(terms: Terms) -> Array:
    """The depth of the boundary, for terms that have one."""
    guess = terms.depth_at_expiry + jnp.minimum(terms.deviation, 1 / abs(power(terms, 1).exponent))
    return _pasting_depth(terms, 1.0, guess, 0.0, _DEEPEST)


def both_depths(terms: Terms) -> tuple[Array, Array]:
    """The two boundaries on a new first axis, for terms that have two, and whether they exist.

    They lie either side of the spot at which the payoff most exceeds the European price.
    """
    kind, rate, dividend_yield, deviation = fixed = lax.stop_gradient(terms)
    d1 = -kind * ndtri(-jnp.expm1(dividend_yield))
    peak = kind * ((d1 - deviation / 2) * deviation - rate + dividend_yield)
    exists = (peak > 0) & (kind * _shortfalls(fixed, peak)[1] < 0)
    peak = jnp.where(exists, peak, 1.0)
    side = jnp.stack([jnp.ones_like(peak), -jnp.ones_like(peak)])
    beyond = jnp.maximum(peak + deviation, jnp.log(fixed.forgone / fixed.earned))
    guess = jnp.where(side > 0, jnp.minimum(deviation, peak / 2), beyond)
    low, high = jnp.where(side > 0, 0.0, peak), jnp.where(side > 0, peak, peak + _DEEPEST)
    # A bracket of no width ends the search at once.
    low, high = (jnp.where(exists, end, guess) for end in (low, high))
    return _pasting_depth(terms, side, guess, low, high), exists


def _shortfalls(terms: Terms, depth: Array) -> tuple[Array, Array]:
    """The shares and the cash of the payoff, less those that replicate the European option."""

    def shortfall(accrued: Array, d: Array) -> Array:
        return jnp.exp(-accrued) * cdf(-terms.kind * d) - jnp.expm1(-accrued)

    d1 = terms.d1(depth)
    return shortfall(terms.dividend_yield, d1), shortfall(terms.rate, d1 - terms.deviation)


def _pasting_depth(
    terms: Terms, side: Array | float, guess: Array, low: Array | float, high: Array | float
) -> Array:
    """The depth of smooth pasting between `low` and `high`, differentiated implicitly."""
    exponent = power(terms, side).exponent

    def mismatch(depth: Array) -> Array:
        (shares, cash), spot = _shortfalls(terms, depth), jnp.exp(terms.kind * depth)
        return side * terms.kind * (spot * shares * (1 - 1 / exponent) - cash) / jnp.sqrt(spot)

    def solve(function: Callable[[Array], Array], guess: Array) -> Array:
        zero = jnp.zeros_like(guess)
        return _rising_root(function, guess, zero + low, zero + high)

    return lax.custom_root(mismatch, guess, solve, _divide_by_slope)


def _rising_root(
    function: Callable[[Array], Array], guess: Array, low: Array, high: Array
) -> Array:
    """Newton's method, kept in a bracket, for functions that cross zero upwards at some depth."""
    tolerance = jnp.finfo(guess.dtype).eps ** 0.6

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, done, x, low, high = state
        value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
        low, high = jnp.where(value < 0, x, low), jnp.where(value < 0, high, x)
        newton = x - value / slope
        is_sound = (slope > 0) & (newton >= low) & (newton <= high)
        new = jnp.where(is_sound, newton, jnp.minimum((low + high) / 2, 4 * x))
        close = jnp.where(is_sound, abs(new - x), high - low) <= tolerance * x
        return count + 1, done | close, jnp.where(done, x, new), low, high

    first = (jnp.asarray(0), low >= high, guess, low, high)
    return lax.while_loop(lambda s: ~s[1].all() & (s[0] < _MOST_STEPS), step, first)[2]


def _divide_by_slope(linear: Callable[[Array], Array], change: Array) -> Array:
    return change / linear(jnp.ones_like(change))
