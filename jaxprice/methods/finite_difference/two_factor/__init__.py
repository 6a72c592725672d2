"""The grid in spot and variance, for stochastic volatility with or without jumps."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprice.contracts import American, Bermudan, European, Vanilla
from jaxprice.market import Market
from jaxprice.methods.base import solved
from jaxprice.methods.finite_difference.settings import GridSettings
from jaxprice.methods.finite_difference.two_factor.march import march
from jaxprice.methods.finite_difference.two_factor.reading import Reading, american_premium, read
from jaxprice.methods.fourier.european import forward_value
from jaxprice.models import AbstractStochasticVolModel
from jaxprice.results import Solution


def obstacle(
    method: GridSettings, option: Vanilla, market: Market, model: AbstractStochasticVolModel
) -> str | None:
    return "stochastic volatility by the explicit scheme" if method.scheme == "explicit" else None


def solve(
    method: GridSettings, option: Vanilla, market: Market, model: AbstractStochasticVolModel
) -> Solution:
    kind, strike, spot, maturity = option.kind, option.strike, market.spot, option.maturity
    is_american = isinstance(option, American)
    kinds = (
        kind if len(kind) == 1 else jnp.broadcast_to(jnp.array([[-1.0], [1.0]]), (2, len(maturity)))
    )
    profile = march(method, option, market, model, kinds, strike)
    found = read(profile, (spot / strike)[:, None], is_american)
    reading = Reading(*(jnp.where(kind > 0, x[:, -1], x[:, 0]) for x in found))
    dividends = market.dividend_schedule(maturity)
    growth = market.growth(maturity)
    cash = (dividends.cash.T * growth / market.growth(dividends.times.T)).sum(0)
    forward = spot * growth * jnp.prod(1 - dividends.fractions, axis=-1) / (1 + cash / strike)
    european = market.discount(maturity) * forward_value(kind, forward, strike, maturity, model)
    european = european + strike * reading.cash_effect
    european = jnp.where(european < 0, 0.0, european)
    if isinstance(option, European):
        return solved(european)
    exercise = kind * (spot - strike)
    premium = reading.premium
    if is_american:
        premium = american_premium(reading, (european - exercise) / strike)
    value = european + strike * jnp.where(premium < 0, 0.0, premium)
    if isinstance(option, Bermudan):
        return solved(jnp.where((option.dates.min(-1) == 0) & (value < exercise), exercise, value))
    return solved(
        jnp.where(
            ((reading.time_value <= 0) & (european <= exercise)) | (value < exercise),
            exercise,
            value,
        )
    )


def boundary(method, option, market, model, times):
    raise NotImplementedError


def shared_fields(
    method: GridSettings, option: Vanilla, market: Market, model: AbstractStochasticVolModel
) -> frozenset[str]:
    return frozenset({"spot"} if market.has_cash_dividends else {"kind", "strike", "spot"})


def chunk_size(
    method: GridSettings, option: Vanilla, market: Market, model: AbstractStochasticVolModel
) -> int:
    return 8
