"""A fit's volatility, price and Greeks for every live contract of a chain."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxprice._runtime.blocks import in_blocks
from jaxprice.calibration import Fit
from jaxprice.data import Chain
from jaxprice.dispatch import at_strikes
from jaxprice.errors import InputError
from jaxprice.implied import implied_vol
from jaxprice.market import Market
from jaxprice.market.padding import padded_alike
from jaxprice.methods.base import AbstractMethod
from jaxprice.models import BlackScholes
from jaxprice.sensitivities import greeks
from jaxprice.surface import Surface
from jaxprice.workflows.chain.programs import GREEKS, exact_greeks

FITTED = ("fit_iv", "fit_price", "smile_delta")
# These rows hold a standard contract that has not expired, whatever is wrong with its quote.
_LIVE = (
    *("ok", "invalid_price", "no_quote", "no_bid", "no_ask", "crossed"),
    *("in_the_money", "near_expiry", "far_from_the_money"),
)
_STEP, _BLOCK = 1e-4, 256


def fitted_values(
    chain: Chain, fit: Fit, method: AbstractMethod | None, key: Array | None
) -> dict[str, np.ndarray]:
    """The columns `FITTED` and `GREEKS`, with a value for each row of the chain's table."""
    if fit.underlying and chain.underlying and fit.underlying != chain.underlying:
        raise InputError(f"The fit is of {fit.underlying}, but the chain of {chain.underlying}.")
    if np.ndim(chain.market.spot):
        raise InputError("To be valued by a fit, a chain needs one market with one spot.")
    is_live = chain.table["status"].isin(_LIVE).to_numpy()
    live, style = chain.table[is_live], type(chain.quotes.option)
    kind, strike = np.where(live["type"] == "call", 1.0, -1.0), live["strike"].to_numpy(float)
    option: Any = style(kind, strike, live["maturity"].to_numpy(float))  # pyright: ignore[reportCallIssue]
    # A surface moves the forwards a little. A fit of another day's quotes has a stale market.
    is_own = np.array_equal(fit.market.spot, chain.market.spot) and fit.date in (None, chain.date)
    market, model = jax.tree.map(
        lambda x: np.asarray(x, float), (fit.market if is_own else chain.market, fit.model)
    )

    if isinstance(model, Surface):
        found = _surface_greeks(option, market, model, method or fit.method, key)
        strikes = strike * np.exp([[-_STEP], [0.0], [_STEP]])
        below, vol, above = np.asarray(model.vol(strikes, option.maturity))
        # The volatility is a function of strike / spot, so its slope in the spot is -skew / spot.
        skew = (above - below) / (2 * _STEP)
        price, smile_delta = found["price"], found["delta"] - found["vega"] * skew / market.spot
    else:
        own = jax.device_get(greeks(option, market, model, fit.method, key=key))
        price, smile_delta = own.price, own.delta
        vol = np.asarray(implied_vol(price, option, market, method, key=key).vol)
        found = vars(greeks(option, market, BlackScholes(vol), method, key=key))
    values = dict(zip(FITTED, (vol, price, smile_delta), strict=True))
    values |= {name: found[name] for name in GREEKS}
    columns = {name: np.full(len(is_live), np.nan) for name in values}
    for name, column in columns.items():
        column[is_live] = values[name]
    return columns


def _surface_greeks(
    option: Any, market: Market, surface: Surface, method: AbstractMethod | None, key: Array | None
) -> dict[str, Any]:
    """The price and `GREEKS`, by programs that chains of all sizes and most markets share."""
    if method is not None:
        return vars(jax.device_get(greeks(option, market, surface, method, key=key)))
    if not market.has_flat_rates or market.has_dividends:
        market = padded_alike(market)
    model, method = at_strikes(option, market, surface, None)
    return in_blocks(
        lambda *block: exact_greeks(*block, method, None),
        *(option, np.asarray(model.vol), market),
        size=_BLOCK,
    )
