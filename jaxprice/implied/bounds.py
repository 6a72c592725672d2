"""The least and the most that an option can be worth, over all volatilities."""

import jax.numpy as jnp
from jax import Array

from jaxprice.contracts import American, Asian, Bermudan, Option, payoff
from jaxprice.market import Curve, Market


def price_bounds(option: Option, market: Market) -> tuple[Array, Array]:
    """The values at zero and at infinite volatility, for a tile with one member per group."""
    if isinstance(option, Asian):
        return _asian_bounds(option, market)
    if isinstance(option, American):
        discounts, growths, forwards = _at_best_times(option, market)
    else:
        times = option.dates.T if isinstance(option, Bermudan) else option.maturity[None]
        discounts, growths = market.discount(times), market.growth(times)
        forwards = market.forward(times)
    lower = discounts * payoff(option.kind, forwards, option.strike)
    # At high volatility most paths end near zero, where cash dividends can no longer be paid.
    delivered = market.spot * growths if market.has_cash_dividends else forwards
    upper = discounts * jnp.where(option.kind > 0, delivered, option.strike)
    return lower.max(axis=0, keepdims=True), upper.max(axis=0, keepdims=True)


def _at_best_times(option: American, market: Market) -> tuple[Array, Array, Array]:
    """The discount, growth and forward wherever exercise may be best with no volatility.

    Between dividends and the points of curves the rates are flat, so the best time of each stretch
    is one of its ends or has a closed form.
    """
    end = option.maturity[None]
    timed = [x for x in (market.rate, market.dividend_yield) if isinstance(x, Curve)]
    timed += [] if market.dividends is None else [market.dividends]
    edges = jnp.concatenate([jnp.zeros_like(end), end])
    if timed:
        edges = jnp.concatenate([edges, *(jnp.clip(x.times.T, 0.0, end) for x in timed)])
        edges = jnp.sort(edges, axis=0)
    interest = jnp.diff(market.rate_integral(edges), axis=0)
    dividends = jnp.diff(market.yield_integral(edges), axis=0)
    forwards, carry = market.forward(edges), interest - dividends
    share = jnp.log(interest * option.strike / (dividends * forwards[:-1])) / carry
    share = jnp.where(share > 0, jnp.minimum(share, 1.0), 0.0)

    def through(at_edges: Array, rise: Array) -> Array:
        """At each edge, and in each stretch at its best time and just before its end."""
        inside = (at_edges[:-1] * jnp.exp(part * rise) for part in (share, 1.0))
        return jnp.concatenate([at_edges, *inside])

    return (
        through(market.discount(edges), -interest),
        through(market.growth(edges), carry),
        through(forwards, carry),
    )


def _asian_bounds(option: Asian, market: Market) -> tuple[Array, Array]:
    """A geometric average falls as volatility rises, so only the search can bound its price."""
    forwards = market.forward(option.fixings.T)
    geometric = option.average == "geometric"
    average = jnp.exp(jnp.log(forwards).mean(0)) if geometric else forwards.mean(0)
    pair = (market.forward(option.maturity), average)
    pair = pair if option.strike is None else (average, option.strike)
    lower = market.discount(option.maturity) * payoff(option.kind, *pair)
    return lower, jnp.full_like(lower, jnp.inf)
