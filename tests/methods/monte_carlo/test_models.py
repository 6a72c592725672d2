"""Early exercise under jumps, a stochastic variance and a stochastic rate."""

import jax
import numpy as np
import pytest

import jaxprice as jp
from tests.methods.monte_carlo import oracle

KEY = jax.random.key(0)
STEPS = 12
METHOD = jp.MonteCarlo(paths=60_000, steps=STEPS)
PUT, MARKET = jp.American("put", 100.0, 1.0), jp.Market(100.0, 0.06, 0.01)


def assert_close(found, exact):
    print(found, exact, np.asarray(found) - exact)
    assert np.all(np.abs(found - np.asarray(exact)) < np.maximum(0.005 * np.abs(exact), 0.02))


@pytest.mark.parametrize(
    ("model", "exponent", "parameters"),
    [
        (jp.Merton, oracle.merton, [(0.2, 1.0, -0.2, 0.15), (0.25, 0.0, -0.2, 0.1), (0.1, 40, -0.03, 0.03)]),
        (jp.FMLS, oracle.fmls, [(0.15, 1.6, 0.1), (0.15, 1.2, 0.0), (0.15, 2.0, 0.1)]),
    ],
)
def test_levy_prices_and_sensitivities(model, exponent, parameters):
    parameters = np.array(parameters)

    def exact(values):
        return oracle.bermudan(-1, 100, 100, oracle.even(1, STEPS), 0.06, 0.01, exponent(*values))

    def priced(shifts):
        value = jp.price(PUT, MARKET, model(*(parameters + shifts).T), METHOD, key=KEY)
        return value, value

    count = parameters.shape[1]
    slopes, values = jax.jacfwd(priced, has_aux=True)(np.zeros(count))
    assert_close(values, [exact(row) for row in parameters])
    expected = np.array(
        [[(exact(row + 1e-4 * e) - exact(row - 1e-4 * e)) / 2e-4 for e in np.eye(count)] for row in parameters]
    )
    if model is jp.FMLS:
        # At alpha = 2 the paths cannot show it, so it is withheld.
        expected[2, 1] = np.nan
    print(slopes, expected)
    np.testing.assert_allclose(slopes, expected, rtol=0.03, atol=0.15)


def quantlib_heston(parameters, steps):
    ql = pytest.importorskip("QuantLib")
    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2025)
    rate, income = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, x, ql.Actual360())) for x in (0.06, 0.01)
    )
    process = ql.HestonProcess(rate, income, ql.QuoteHandle(ql.SimpleQuote(100.0)), *parameters)
    model, payoff = ql.HestonModel(process), ql.PlainVanillaPayoff(ql.Option.Put, 100.0)
    dates = [today + 360 * step // steps for step in range(1, steps + 1)]

    def price(exercise, engine):
        option = ql.VanillaOption(payoff, exercise)
        option.setPricingEngine(engine)
        return option.NPV()

    grid, european = ql.FdHestonVanillaEngine(model, 60, 200, 60), ql.EuropeanExercise(dates[-1])
    premium = price(ql.BermudanExercise(dates), grid) - price(european, grid)
    return price(european, ql.AnalyticHestonEngine(model)) + premium


def test_heston_far_outside_the_feller_condition():
    parameters = np.array([(0.09, 12.0, 0.1, 4.0, -0.5), (0.09, 2.0, 0.09, 3.0, -0.7), (0.04, 1.0, 0.06, 0.3, 0.3)])
    found = jp.price(PUT, MARKET, jp.Heston(*parameters.T), METHOD, key=KEY)
    assert_close(found, [quantlib_heston(row, STEPS) for row in parameters.tolist()])


def test_the_control_adds_no_bias_under_a_stochastic_rate_with_cash_dividends():
    rate = jp.CIR(0.06, 0.5, 0.06, np.array([0.0, 0.3, 0.3]), np.array([0.0, -0.6, 0.6]))
    market = jp.Market(100.0, rate, dividends=jp.CashDividends([0.5], [5.0]))
    rule = jp.Polynomial(degree=5)
    controlled, plain = (
        jp.solve(
            PUT,
            market,
            jp.BlackScholes(0.2),
            jp.MonteCarlo(steps=STEPS, exercise_rule=rule, control_variate=flag),
            key=KEY,
        )
        for flag in (True, False)
    )
    exact = oracle.bermudan(
        -1, 100, 100, oracle.even(1, STEPS), 0.06, 0.0, oracle.lognormal(0.2), [(0.5, 5.0)]
    )
    print(controlled, plain, exact)
    assert_close(controlled.value[0], exact)
    assert np.all(np.abs(controlled.value - plain.value) < 4 * plain.std_error)
    assert np.all(controlled.std_error < plain.std_error / 2)
    # A rate that rises with the spot widens the law of the forward.
    assert controlled.value[2] > controlled.value[1] + 0.1
