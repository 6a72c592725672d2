"""Lengthen a market's schedules to a few sizes, so that tomorrow's needs no compiling."""

import numpy as np

from jaxprice.fields import replace
from jaxprice.market.dividends import CashDividends
from jaxprice.market.market import Market
from jaxprice.market.rates import Curve

_CURVE_POINTS, _DIVIDENDS = (16, 48, 128), (4, 16, 64)


def padded(market: Market) -> Market:
    """The same market: curves go on flat, as they would anyway, and extra dividends are zero."""
    changes = {
        name: _padded_curve(rate)
        for name in ("rate", "dividend_yield")
        if isinstance(rate := getattr(market, name), Curve)
    }
    dividends = market.dividends
    if dividends is None or not market.has_dividends:
        return replace(market, **changes) if changes else market
    drops = dividends.amounts if isinstance(dividends, CashDividends) else dividends.fractions
    longer = (_lengthened(x, _DIVIDENDS, "constant") for x in (dividends.times, drops))
    return replace(market, **changes, dividends=type(dividends)(*longer))


def _padded_curve(curve: Curve) -> Curve:
    times, rates = (_lengthened(x, _CURVE_POINTS, "edge") for x in (curve.times, curve.zero_rates))
    years_on = np.maximum(np.arange(times.shape[-1]) + 1 - curve.times.shape[-1], 0)
    return Curve(times + years_on, rates)


def _lengthened(values: object, sizes: tuple[int, ...], mode: str) -> np.ndarray:
    array = np.asarray(values)
    length = array.shape[-1]
    extra = next((size - length for size in sizes if size >= length), -length % sizes[-1])
    return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, extra)], mode)  # pyright: ignore
