"""Each option's volatility, price and Greeks, and the risk that it is exercised early."""

from typing import Any

import numpy as np
import pandas as pd

from jaxprice.carry.curves import HostCurve
from jaxprice.contracts import American
from jaxprice.implied import implied_vol
from jaxprice.models import BlackScholes
from jaxprice.pricing import price
from jaxprice.sensitivities import greeks
from jaxprice.status import Status
from jaxprice.workflows.chain.programs import GREEKS
from jaxprice.workflows.positions.markets import Group, next_dividend, rolled

_REASONS = np.array([member.name.lower() for member in Status], object)
# A price within this share of the spot of its payoff has no time value.
_NO_TIME_VALUE = 1e-6


def price_of(option: Any, market: Any, vol: Any) -> Any:
    """The Black-Scholes price, by the default method."""
    return price(option, market, BlackScholes(vol))


def vols_of_marks(groups: list[Group], marks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For every row, the volatility that its mark implies, and otherwise why it has none."""
    vols, reasons = np.full(len(marks), np.nan), np.full(len(marks), "missing_vol", object)
    for group in groups:
        marked = group.where((marks[group.rows] > 0) & (group.maturity > 0))
        if len(marked.rows):
            found = marked.call(
                lambda option, market, mark: implied_vol(mark, option, market), marks[marked.rows]
            )
            vols[marked.rows], reasons[marked.rows] = found.vol, _REASONS[found.status]
    return vols, reasons


def unit_values(groups: list[Group], vols: np.ndarray) -> pd.DataFrame:
    """For every row, the price and Greeks of an option on one unit, and their status."""
    names = ("price", *GREEKS, "dividend_rho")
    columns = {name: np.full(len(vols), np.nan) for name in names}
    status = np.full(len(vols), "ok", object)
    for group in groups:
        found = group.call(
            lambda option, market, vol: greeks(option, market, BlackScholes(vol)), vols[group.rows]
        )
        status[group.rows] = _REASONS[found.status]
        for name in names:
            columns[name][group.rows] = getattr(found, name)
    return pd.DataFrame(columns | {"status": status})


def exercise_times(
    groups: list[Group], vols: np.ndarray, prices: np.ndarray, is_short: np.ndarray
) -> np.ndarray:
    """For every short option, the years until its holder exercises it early, or else NaN.

    The spot and the volatility are held where they are. It is 0 where exercise pays today. A call
    is exercised at the last close before the next dividend D if S - K exceeds its price just
    after, at the spot S - D.
    """
    times = np.full(len(vols), np.nan)
    for group in (group for group in groups if group.style is American):
        payoff = group.kind * (group.spot - group.strike)
        chosen = is_short[group.rows] & (payoff > 0) & (group.maturity > 0)
        group, payoff = group.where(chosen), payoff[chosen]
        when, drop = next_dividend(group.carry)
        if (due := (group.kind > 0) & (when <= group.maturity)).any():
            calls = group.where(due)
            after = calls._replace(
                carry=rolled(group.carry, when),
                maturity=calls.maturity - when,
                spot=calls.spot - drop * (1 if group.carry.has_cash_dividends else calls.spot),
            )
            times[calls.rows[after.call(price_of, vols[calls.rows]) < payoff[due]]] = when

        # With no interest to earn, a deep option has no time value and yet no reason to be used.
        rate, paid_out = (
            HostCurve.of(x)(np.array(1 / 365))
            for x in (group.carry.rate, group.carry.dividend_yield)
        )
        earns = group.kind * (paid_out * group.spot - rate * group.strike) > 0
        is_bare = prices[group.rows] - payoff < _NO_TIME_VALUE * group.spot
        times[group.rows[earns & is_bare]] = 0.0
    return times
