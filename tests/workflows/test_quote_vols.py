"""A chain's bids and asks have the volatilities that `implied_vol` gives them, or none."""

import numpy as np
import pytest

import jaxprice as jp
from jaxprice.workflows.chain.quote_vols import VOLS, quote_vols

STRIKES = np.linspace(70.0, 160.0, 10)


def market_paying(amount):
    """In the shapes of the other tests of chains, which share their compiling."""
    dividends = jp.CashDividends([0.1, 0.35, 0.6, 0.85], [0.4, 0.4, 0.4, amount])
    return jp.Market(100.0, jp.Curve([0.5, 2.0], [0.05, 0.049]), 0.0, dividends)


def price(market, vol):
    return np.asarray(jp.price(jp.American("put", STRIKES, 1.0), market, jp.BlackScholes(vol)))


def both_ways(market, bid, ask):
    option = jp.American(-np.ones_like(STRIKES), STRIKES, np.ones_like(STRIKES))
    quotes = jp.Quotes(option, bid=bid, ask=ask)
    found = quote_vols(quotes, market, None, None, lambda _: None)
    exact = [jp.implied_vol(x, option, market).vol for x in (quotes.mid, bid, ask)]
    return np.array([found[name] for name in VOLS]), np.array(exact)


@pytest.mark.slow
def test_sides_of_a_put_whose_price_falls_as_volatility_rises():
    market = market_paying(90.0)
    bid, ask, floor = (price(market, vol) for vol in (0.3, 0.2, 0.0))
    assert (ask < floor).all()
    found, _ = both_ways(market, bid, ask)
    np.testing.assert_allclose(found[1:].T, np.full((10, 2), [0.3, 0.2]), atol=1e-3)

    # The bid lies below the value at zero volatility, and the ask above it.
    found, exact = both_ways(market, ask, floor + 1.0)
    assert np.isfinite(exact[1:]).all()
    np.testing.assert_allclose(found, exact, rtol=2e-3)


@pytest.mark.slow
def test_an_ordinary_bid_just_below_the_value_at_zero_volatility_has_none():
    market = market_paying(2.0)
    floor = price(market, 0.0)
    found, exact = both_ways(market, np.maximum(floor - 1e-4, 0.0), floor + 0.005)
    assert np.isnan(exact[1]).all()
    np.testing.assert_array_equal(np.isnan(found), np.isnan(exact))
