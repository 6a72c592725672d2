"""Exact prices for a lognormal spot.

With the discount factor D, the forward F and the total volatility v, a European option is worth

    V = D kind (F N(kind d1) - K N(kind d2)),   d1 = log(F / K) / v + v / 2,   d2 = d1 - v.

A geometric average is lognormal too, so the same formula prices it. Its mean, `average`, takes the
place of F, or of K where the strike is the average, and v is then that of the ratio of the two.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice._runtime.reverse import ReverseMode
from jaxprice.contracts import Asian, European, Option
from jaxprice.market import Market
from jaxprice.methods._shared.black import LEAST_TOTAL_VOL, black
from jaxprice.methods.base import AbstractMethod, solved
from jaxprice.models import AbstractModel
from jaxprice.results import Solution


class ClosedForm(AbstractMethod):
    """Exact Black-Scholes prices of European and geometric Asian options.

    Curves and proportional dividends are allowed; cash dividends are not.
    """

    def obstacle(self, option: Option, market: Market, model: AbstractModel) -> str | None:
        if model.constant_vol is None:
            return f"the {type(model).__name__} model"
        if isinstance(option, Asian) and option.average == "arithmetic":
            return "an arithmetic average"
        if not isinstance(option, European | Asian):
            return "early exercise"
        if market.has_stochastic_rate:
            return "a stochastic rate"
        return "cash dividends" if market.has_cash_dividends else None

    def chunk_size(self, option: Option, market: Market, model: AbstractModel) -> int:
        return 2048

    def reverse_mode(
        self, option: Option, market: Market, model: AbstractModel
    ) -> ReverseMode | None:
        return ReverseMode(least_inputs=8)

    def solve(
        self, option: Option, market: Market, model: AbstractModel, key: Array | None
    ) -> Solution:
        vol = model.constant_vol
        assert vol is not None
        if isinstance(option, Asian):
            return solved(geometric_asian(option, market, vol))
        maturity = option.maturity
        value = black(
            option.kind, market.forward(maturity), option.strike, vol * jnp.sqrt(maturity)
        )
        return solved(market.discount(maturity) * value)


def geometric_asian(option: Asian, market: Market, vol: Array) -> Array:
    """The price of a tile of options on the geometric average, which is itself lognormal."""
    fixings = jnp.sort(option.fixings, axis=-1).T
    count, maturity = fixings.shape[0], fixings[-1]
    unit_market = eqx.tree_at(lambda m: m.spot, market, jnp.ones_like(maturity))
    log_mean = (jnp.log(unit_market.forward(fixings)) - vol**2 * fixings / 2).mean(axis=0)
    # Each stretch between fixings moves the share of the fixings that are still to come.
    stretches = jnp.diff(fixings, axis=0, prepend=0.0)
    to_come = np.arange(count, 0, -1, dtype=fixings.dtype)[:, None] / count
    average_time = (to_come**2 * stretches).sum(axis=0)
    average = market.spot * jnp.exp(log_mean + vol**2 * average_time / 2)
    if option.strike is None:
        forward, strike = market.forward(maturity), average
        time = ((1 - to_come) ** 2 * stretches).sum(axis=0)
    else:
        forward, strike, time = average, option.strike, average_time
    total_vol = vol * jnp.sqrt(jnp.maximum(time, LEAST_TOTAL_VOL**2))
    return market.discount(maturity) * black(option.kind, forward, strike, total_vol)
