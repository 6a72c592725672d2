"""The quadratic approximation, and Ju and Zhong's correction to it."""

import jax.numpy as jnp
from jax import Array

from jaxprice.methods.approximations.base import AbstractApproximation
from jaxprice.methods.approximations.power import only_depth, power, premium_at
from jaxprice.methods.approximations.terms import Terms
from jaxprice.numerics.normal import cdf, pdf

# Ju and Zhong's divisor has a zero once |c| reaches 2 sqrt(-b), as it does when little is earned by
# exercise. Held to this share of that, it does better than either formula beyond it.
_NEAREST_POLE = 0.7


class _AbstractQuadratic(AbstractApproximation):
    """A European price plus a power of the spot that meets the payoff smoothly."""

    def _depth(self, terms: Terms) -> Array:
        return only_depth(terms)

    def _held(self, terms: Terms, depth: Array, log_spot: Array, european: Array) -> Array:
        return european + self._premium(terms, depth, 1.0, log_spot)


class BaroneAdesiWhaley(_AbstractQuadratic):
    """Barone-Adesi and Whaley's (1987) approximation for American Black-Scholes options.

    It has no setting and does not converge: the error is that of the formula, and grows with
    maturity. The critical price is found to rounding and differentiated implicitly. Where there
    are two exercise boundaries, each takes one root of the quadratic.
    """


class JuZhong(_AbstractQuadratic):
    """Ju and Zhong's (1999) correction to `BaroneAdesiWhaley`, with the same critical prices.

    It has no setting and does not converge: the error is that of the formula. The correction is
    held short of the pole that it has at low rates and short maturities.
    """

    def _premium(self, terms: Terms, depth: Array, side: Array | float, log_spot: Array) -> Array:
        kind, rate, dividend_yield, deviation = terms
        exponent, level, root = power(terms, side)
        premium, d1 = premium_at(terms, depth, exponent), terms.d1(depth)
        shares, discount = jnp.exp(kind * depth - dividend_yield), jnp.exp(-rate)
        growth_with_maturity = shares * pdf(d1) * deviation / 2 + kind * (
            rate * discount * cdf(kind * (d1 - deviation))
            - dividend_yield * shares * cdf(kind * d1)
        )
        # The paper's b and c, arranged so that nothing is divided by the rate.
        b = -discount * (level / root) ** 2 / 2
        c = -(growth_with_maturity / premium + discount * level + b * deviation**2) / root
        largest = _NEAREST_POLE * 2 * jnp.sqrt(-b)
        c = jnp.where(-side * kind * c > largest, -side * kind * largest, c)
        distance = log_spot - kind * depth
        return super()._premium(terms, depth, side, log_spot) / (1 - distance * (c + b * distance))
