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


def padded_alike(market: Market) -> Market:
    """`padded`, in fewer shapes still: if the rate or the yield is a curve, both are long ones.

    Whether an implied rate or yield comes out flat can change from one day to the next.
    """
    if market.has_flat_rates or market.has_stochastic_rate:
        return padded(market)
    curves = {
        name: rate if isinstance(rate, Curve) else Curve([1.0], np.asarray(rate)[..., None])
        for name, rate in (("rate", market.rate), ("dividend_yield", market.dividend_yield))
    }
    longer = {name: _padded_curve(curve, _CURVE_POINTS[1:]) for name, curve in curves.items()}
    return padded(replace(market, **longer))


def _padded_curve(curve: Curve, sizes: tuple[int, ...] = _CURVE_POINTS) -> Curve:
    times, rates = (_lengthened(x, sizes, "edge") for x in (curve.times, curve.zero_rates))
    years_on = np.maximum(np.arange(times.shape[-1]) + 1 - curve.times.shape[-1], 0)
    return Curve(times + years_on, rates)


def _lengthened(values: object, sizes: tuple[int, ...], mode: str) -> np.ndarray:
    array = np.asarray(values)
    length = array.shape[-1]
    extra = next((size - length for size in sizes if size >= length), -length % sizes[-1])
    return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, extra)], mode)  # pyright: ignore
