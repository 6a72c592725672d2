"""The quadratic approximation, and Ju and Zhong's correction to it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprice.methods.approximations.base import AbstractApproximation, Terms, positive_root
from jaxprice.numerics.normal import cdf, pdf
from jaxprice.numerics.special import expm1_ratio

_DEEPEST = 60.0
_MOST_STEPS = 100
# Ju and Zhong's divisor has a zero once |c| reaches 2 sqrt(-b), as it does when little is earned by
# exercise. Held to this share of that, it does better than either formula beyond it.
_NEAREST_POLE = 0.7


class _Power(NamedTuple):
    """The premium varies as spot^`exponent`, the root of a quadratic with this `level`."""

    exponent: Array
    level: Array
    signed_root: Array


class _AbstractQuadratic(AbstractApproximation):
    """A European price plus a power of the spot that meets the payoff smoothly."""

    def _depth(self, terms: Terms) -> Array:
        exponent = _power(terms).exponent

        def mismatch(depth: Array) -> Array:
            d1, spot = _d1(terms, terms.kind * depth), jnp.exp(terms.kind * depth)
            shares = _shortfall(terms.dividend_yield, terms.kind * d1)
            cash = _shortfall(terms.rate, terms.kind * (d1 - terms.deviation))
            return terms.kind * (spot * shares * (1 - 1 / exponent) - cash) / jnp.sqrt(spot)

        guess = terms.depth_at_expiry + jnp.minimum(terms.deviation, 1 / abs(exponent))
        return lax.custom_root(mismatch, guess, _rising_root, _divide_by_slope)


class BaroneAdesiWhaley(_AbstractQuadratic):
    """Barone-Adesi and Whaley's (1987) approximation for American Black-Scholes options.

    It has no setting and does not converge: the error is that of the formula, and grows with
    maturity. The critical price is found to rounding and differentiated implicitly. An option with
    two exercise boundaries, such as a put with q < r < 0, gets the status `NOT_CONVERGED`.
    """

    def _held(self, terms: Terms, depth: Array, log_spot: Array, european: Array) -> Array:
        exponent = _power(terms).exponent
        distance = log_spot - terms.kind * depth
        return european + _premium_at(terms, depth, exponent) * jnp.exp(exponent * distance)


class JuZhong(_AbstractQuadratic):
    """Ju and Zhong's (1999) correction to `BaroneAdesiWhaley`, with the same critical price.

    It has no setting and does not converge: the error is that of the formula. The correction is
    held short of the pole that it has at low rates and short maturities. An option with two
    exercise boundaries, such as a put with q < r < 0, gets the status `NOT_CONVERGED`.
    """

    def _held(self, terms: Terms, depth: Array, log_spot: Array, european: Array) -> Array:
        kind, rate, dividend_yield, deviation = terms
        exponent, level, root = _power(terms)
        premium = _premium_at(terms, depth, exponent)
        d1 = _d1(terms, kind * depth)
        shares, discount = jnp.exp(kind * depth - dividend_yield), jnp.exp(-rate)
        growth_with_maturity = shares * pdf(d1) * deviation / 2 + kind * (
            rate * discount * cdf(kind * (d1 - deviation))
            - dividend_yield * shares * cdf(kind * d1)
        )
        # The paper's b and c, arranged so that nothing is divided by the rate.
        b = -discount * (level / root) ** 2 / 2
        c = -(growth_with_maturity / premium + discount * level + b * deviation**2) / root
        largest = _NEAREST_POLE * 2 * jnp.sqrt(-b)
        c = jnp.where(-kind * c > largest, -kind * largest, c)
        distance = log_spot - kind * depth
        divisor = 1 - distance * (c + b * distance)
        return european + premium * jnp.exp(exponent * distance) / divisor


def _power(terms: Terms) -> _Power:
    variance, level = terms.deviation**2, 1 / expm1_ratio(-terms.rate)
    drift = terms.rate - terms.dividend_yield - variance / 2
    size, root = positive_root(variance, terms.kind * drift, level)
    return _Power(terms.kind * size, level, terms.kind * root)


def _d1(terms: Terms, log_spot: Array) -> Array:
    return (log_spot + terms.rate - terms.dividend_yield) / terms.deviation + terms.deviation / 2


def _shortfall(accrued: Array, d: Array) -> Array:
    """1 - exp(-accrued) N(d), without cancellation."""
    return jnp.exp(-accrued) * cdf(-d) - jnp.expm1(-accrued)


def _premium_at(terms: Terms, depth: Array, exponent: Array) -> Array:
    """The early-exercise premium at the boundary."""
    shares = _shortfall(terms.dividend_yield, terms.kind * _d1(terms, terms.kind * depth))
    return terms.kind * shares * jnp.exp(terms.kind * depth) / exponent


def _rising_root(function: Callable[[Array], Array], guess: Array) -> Array:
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

    zero = jnp.zeros_like(guess)
    first = (jnp.asarray(0), zero > 0, guess, zero, zero + _DEEPEST)
    return lax.while_loop(lambda s: ~s[1].all() & (s[0] < _MOST_STEPS), step, first)[2]


def _divide_by_slope(linear: Callable[[Array], Array], change: Array) -> Array:
    return change / linear(jnp.ones_like(change))
