"""The price: an exact European price, plus what the grid adds for cash dividends and exercise."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprice.contracts import American, European, Vanilla
from jaxprice.market import Market
from jaxprice.methods.events import exercisable_today
from jaxprice.methods.finite_difference.two_factor.interpolation import cubic, curvature
from jaxprice.methods.finite_difference.two_factor.march import Grid, Profile, march, stops_of
from jaxprice.methods.fourier.european import TOLERANCE, value_and_gamma
from jaxprice.models import AbstractStochasticVolModel

from ._tune import P


class Reading(NamedTuple):
    """The fields of a `Profile` at each contract's spot, (M, B)."""

    time_value: Array
    premium: Array
    cash_effect: Array


def grid_price(
    grid: Grid, option: Vanilla, market: Market, model: AbstractStochasticVolModel
) -> Array:
    """The (M, B) prices of a tile."""
    kind, strike, spot = option.kind, option.strike, market.spot
    control, control_gamma = _control(option, market, model)
    if isinstance(option, European) and not market.has_cash_dividends:
        return control
    read_at = _solve(grid, option, market, model)

    def price(spot: Array, control: Array) -> tuple[Array, Array]:
        """The value of holding on, and whether to exercise instead."""
        reading, exercise = read_at(spot / strike), kind * (spot - strike)
        european = _at_least_zero(control + strike * reading.cash_effect)
        premium = reading.premium
        if isinstance(option, American):
            premium = _american_premium(reading, (european - exercise) / strike)
        value = european + strike * _at_least_zero(premium)
        stops = value < exercise
        if isinstance(option, American):
            stops |= (reading.time_value <= 0) & (exercise > 0) & (european <= exercise)
        return value, stops & exercisable_today(option)

    value, stops = price(spot, control)
    return jnp.where(stops, kind * (spot - strike), value)


def _control(
    option: Vanilla, market: Market, model: AbstractStochasticVolModel
) -> tuple[Array, Array]:
    """The exact price and gamma of the European option in the grid's first channel."""
    maturity = option.maturity
    dividends = market.dividend_schedule(maturity)
    growth = market.growth(maturity)
    if market.has_cash_dividends:
        cash = (dividends.cash.T * growth / market.growth(dividends.times.T)).sum(0)
        growth = growth / (1 + cash / option.strike)
    elif market.has_dividends:
        growth = growth * jnp.exp(jnp.log1p(-dividends.fractions).sum(-1))
    value, gamma = value_and_gamma(
        option.kind, market.spot * growth, option.strike, maturity, model, TOLERANCE
    )
    return market.discount(maturity) * value, market.discount(maturity) * growth**2 * gamma


def _solve(
    grid: Grid, option: Vanilla, market: Market, model: AbstractStochasticVolModel
) -> Callable[[Array], Reading]:
    """Solve once for each kind in the tile, and return a reader at any spot over strike."""
    kinds = option.kind
    if len(kinds) > 1:
        kinds = jnp.array([[-1.0], [1.0]]) * jnp.ones_like(option.maturity)
    profiles = march(grid, stops_of(option, market), option, market, model, kinds, option.strike)
    nodes, *parts = (part[0] for part in profiles)
    values = jnp.stack(parts, axis=1)
    bends = curvature(nodes[:, None], values)
    if isinstance(option, American):
        # The curvature jumps at the boundary. Carrying it over from the free side keeps gamma
        # right up to there; the cubic then dips below zero just where exercise begins.
        held = parts[0] <= 0
        free = jnp.where(held, 0.0, bends[:, 0])
        carried = _at_least_zero(jnp.roll(free, 1, 0) + jnp.roll(free, -1, 0))
        change = jnp.where(held, carried - bends[:, 0], 0.0)
        bends += change[:, None] * jnp.array([1.0, 1.0, 0.0])[:, None, None]

    def read_at(moneyness: Array) -> Reading:
        found = cubic(nodes[:, None], values, bends, moneyness[:, None, None])
        found = jnp.where(option.kind[:, None] > 0, found[:, :, -1], found[:, :, 0])
        return Reading(*jnp.moveaxis(found, 1, 0))

    return read_at


def _american_premium(reading: Reading, european_time_value: Array) -> Array:
    """The premium over the exact European price, in strikes.

    The grid makes nearly the same error with and without early exercise, so its premium is better
    than its price. But it makes none where the option is exercised, so towards the boundary its
    own price takes over.
    """
    time_value, premium = _at_least_zero(reading.time_value), _at_least_zero(reading.premium)
    error = time_value - premium - european_time_value
    share = P["blend"] * premium / (P["blend"] * premium + time_value + 1e-12)
    return premium + share * error


def _at_least_zero(x: Array) -> Array:
    """max(x, 0), with all of x's derivative at zero, and NaN for NaN."""
    return jnp.where(x < 0, 0.0, x)
