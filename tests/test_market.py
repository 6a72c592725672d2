import jax.numpy as jnp
import numpy as np
import QuantLib as ql

import jaxprice as jp


def test_curve_is_linear_in_rate_times_time_and_flat_outside():
    market = jp.Market(100.0, jp.Curve([1.0, 3.0], [0.02, 0.04]))
    integral = market.rate_integral(jnp.array([0.0, 0.5, 1.0, 2.0, 3.0, 5.0]))
    np.testing.assert_allclose(integral, [0, 0.01, 0.02, 0.07, 0.12, 0.2])


def test_a_dividend_counts_after_today_and_up_to_maturity():
    dividends = jp.CashDividends([1.0, -0.1, 0.0, 1.5, 0.5], [1.0, 2.0, 4.0, 8.0, 16.0])
    market = jp.Market(100.0, 0.1, dividends=dividends)
    expected = 100 * np.exp(0.1) - 16 * np.exp(0.05) - 1
    np.testing.assert_allclose(market.forward(jnp.asarray(1.0)), expected)
    schedule = market.dividend_schedule(jnp.asarray(1.0))
    np.testing.assert_array_equal(schedule.cash, [16, 1, 0, 0, 0])


def test_only_the_leading_axes_of_a_schedule_broadcast():
    dividends = jp.ProportionalDividends([0.25, 0.75], [[0.1, 0.0], [0.1, 0.5]])
    option = jp.European("call", 1e-9, np.array([[0.5], [1.0]]))
    prices = jp.price(option, jp.Market(100.0, dividends=dividends), jp.BlackScholes(0.2))
    np.testing.assert_allclose(prices, [[90, 90], [90, 45]])


def test_cir_bonds_match_quantlib_and_hold_without_noise():
    market = jp.Market(1.0, jp.CIR(0.03, 0.8, 0.05, np.array([0.2, 0.0])))
    noisy = ql.CoxIngersollRoss(0.03, 0.05, 0.8, 0.2).discountBond(0, 4.0, 0.03)
    still = np.exp(-0.05 * 4 + 0.02 * (1 - np.exp(-3.2)) / 0.8)
    np.testing.assert_allclose(market.discount(jnp.asarray(4.0)), [noisy, still], rtol=1e-12)
