"""European Heston quotes, which reach every feature of a fit with the least compiling."""

import numpy as np
import pytest

import jaxprice as jp


@pytest.fixture(scope="session")
def market():
    return jp.Market(spot=100.0, rate=0.04, dividend_yield=0.01)


@pytest.fixture(scope="session")
def truth():
    return {"v0": 0.06, "kappa": 2.5, "theta": 0.09, "xi": 0.9, "rho": -0.6}


@pytest.fixture(scope="session")
def option():
    maturity = np.repeat([0.1, 0.3, 0.7, 1.5], 10)
    strike = 100 * np.exp(np.tile(np.linspace(-0.4, 0.3, 10), 4) * np.sqrt(maturity))
    return jp.European(np.where(strike < 100, -1.0, 1.0), strike, maturity)


@pytest.fixture(scope="session")
def exact(option, market, truth):
    return np.asarray(jp.price(option, market, jp.Heston(**truth)))


@pytest.fixture(scope="session")
def noisy(option, exact):
    """Quotes whose spreads hold the true price, but not in the middle."""
    half = 0.01 + 0.02 * exact
    mid = exact + half * np.random.default_rng(0).uniform(-0.8, 0.8, exact.size)
    return jp.Quotes(option, mid, mid - half, mid + half)


@pytest.fixture(scope="session")
def fit(noisy, market):
    return jp.calibrate(noisy, market, jp.Heston)
