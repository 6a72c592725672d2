"""Where Heston's equation all but loses its diffusion, a price is right or it is withheld."""

import numpy as np
import pytest

import jaxprice as jp
from benchmarks.sweep.references import two_factor
from tests.methods.test_two_factor_grid import ORDINARY, plain, run, varied

SPOTS = np.array([60.0, 75.0, 85.0, 92.0, 97.0, 100.0, 103.0, 108.0, 116.0, 130.0, 160.0])[:, None]


def case(kind, years, rate, dividend_yield, *parameters, jumps=()):
    names = ("v0", "kappa", "theta", "xi", "rho")
    terms = {"kind": kind, "days": 365 * years, "rate": rate, "dividend_yield": dividend_yield}
    return ORDINARY._replace(**terms, **dict(zip(names, parameters, strict=True)), jumps=jumps)


def prices(cases):
    return run(cases, lambda block: plain(block, SPOTS))


def errors(cases, found):
    """As shares of max(spot, strike), against the spectral solver."""

    def reference(x):
        model = (jp.Bates if x.jumps else jp.Heston)(x.v0, x.kappa, x.theta, x.xi, x.rho, *x.jumps)
        market = jp.Market(SPOTS[:, 0], x.rate, x.dividend_yield)
        strip = jp.American(x.kind, x.strike, x.days / 365), market, model
        return (4 * two_factor(strip, 2) - two_factor(strip, 1)) / 3

    return abs(found - np.transpose([reference(x) for x in cases])) / np.maximum(SPOTS, 100)


@pytest.mark.slow
def test_thirty_years_with_a_perfect_correlation():
    """The grid gives 3.569, and a much finer one 3.777."""
    # In the shapes of the sweep's sample, which share their compiling.
    cases = [case(-1, 30, 0.05, 0.0, 0.04, 0.001, 0.04, 1.0, -1.0)]
    found = jp.solve(*plain(cases, np.full((10, 1), 100.0)))
    assert (found.status == jp.Status.NOT_CONVERGED).all()
    assert np.isnan(found.value).all()


# Each of these has prices that the fine grid misses by over 5e-4.
UNRESOLVED = {
    "heston": [
        case(-1, 1.4, 0.063, 0.022, 0.14, 0.81, 0.026, 1.2, 1.0),
        case(-1, 0.5, 0.2, 0.0, 0.017, 0.05, 0.024, 6.0, 0.24),
    ],
    "bates": [
        case(-1, 2.7, 0.097, 0.033, 0.24, 0.26, 0.28, 0.93, 1.0, jumps=(0.42, -0.33, 0.17)),
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize("model", UNRESOLVED)
def test_a_price_that_no_grid_resolves_is_withheld(model):
    found = prices(UNRESOLVED[model])
    is_withheld = np.isnan(found)
    assert is_withheld.any(axis=0).all()
    assert (is_withheld | (errors(UNRESOLVED[model], found) < 2e-4)).all()


@pytest.mark.slow
def test_little_at_stake_can_still_need_the_fine_grid():
    """The ordinary grid misses each of these by over 2e-4."""
    cases = [
        case(1, 0.56, 0.013, 0.15, 0.19, 0.4, 0.002, 1.1, -0.76),
        case(-1, 0.39, 0.082, -0.05, 2.0, 1.4, 0.092, 1.9, -0.68),
        case(-1, 0.34, 0.15, 0.037, 0.015, 0.31, 1.0, 0.54, -0.83),
        case(-1, 2.95, 0.036, 0.012, 0.093, 14.3, 0.051, 3.05, -0.64),
    ]
    assert (errors(cases, prices(cases)) < 1e-4).all()


@pytest.mark.slow
def test_fits_to_single_stocks_keep_their_prices():
    base = ORDINARY._replace(v0=0.04, theta=0.08)
    cases = varied(base, days=(30, 900), kappa=(10, 18), xi=(3, 4.5), rho=(-0.999, -0.3))
    assert np.isfinite(prices(cases)).all()


@pytest.mark.slow
def test_fits_to_one_expiry_of_a_real_chain_keep_their_prices():
    cases = [
        case(-1, 2.34, 0.051, 0.0, 0.081, 0.075, 0.002, 0.17, 0.999, jumps=(0.387, -0.729, 0.008)),
        case(-1, 1.09, 0.057, 0.0, 0.081, 0.067, 0.005, 0.226, 0.999, jumps=(0.958, -0.423, 0.005)),
        case(-1, 0.58, 0.059, 0.0, 0.055, 0.189, 0.033, 10.0, -0.128, jumps=(9.382, -0.039, 0.146)),
    ]
    assert np.isfinite(prices(cases)).all()


@pytest.mark.slow
def test_no_premium_comes_from_ringing():
    """With no yield a call is never exercised. The ordinary grid adds up to 4e-4."""
    cases = [case(1, 0.038, 0.05, 0.0, 0.089, 0.2, 0.004, 2.12, 1.0)]
    european = run(cases, lambda block: plain(block, SPOTS, jp.European))
    np.testing.assert_allclose(prices(cases), european, atol=5e-3, rtol=0)
