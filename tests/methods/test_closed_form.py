import numpy as np
import QuantLib as ql

import jaxprice as jp
from tests.books import book, ordinary_book, run
from tests.reference import market_of, model_of, option_of, table


def test_price_and_greeks_match_quantlib():
    rows = ordinary_book(100)
    greeks = run(jp.greeks, rows, style=jp.European)
    for index, row in enumerate(rows.itertuples()):
        time = row.maturity
        black = ql.BlackCalculator(
            ql.PlainVanillaPayoff(
                ql.Option.Call if row.type == "call" else ql.Option.Put, row.strike
            ),
            row.spot * np.exp((row.rate - row.dividend_yield) * time),
            row.vol * np.sqrt(time),
            np.exp(-row.rate * time),
        )
        for name, truth in {
            "price": black.value(),
            "delta": black.delta(row.spot),
            "gamma": black.gamma(row.spot),
            "theta": black.theta(row.spot, time),
            "vega": black.vega(time),
            "rho": black.rho(time),
            "dividend_rho": black.dividendRho(time),
        }.items():
            np.testing.assert_allclose(
                getattr(greeks, name)[index], truth, atol=1e-10, err_msg=name
            )


def test_benchop_prices_and_greeks():
    rows = table("published_benchop").query("model == 'black_scholes' and exercise == 'european'")
    greeks = jp.greeks(option_of(rows, jp.European), market_of(rows), model_of(rows))
    found = [getattr(greeks, name)[index] for index, name in enumerate(rows["quantity"])]
    np.testing.assert_array_less(abs(np.array(found) - rows["value"]), rows["tolerance"])


def test_no_volatility_or_no_time_leaves_the_payoff():
    rows = book(type="call", strike=90.0, vol=[0.0, 0.2], maturity=[1.0, 0.0])
    greeks = run(jp.greeks, rows, style=jp.European)
    np.testing.assert_allclose(greeks.price, [100 - 90 * np.exp(-0.05), 10])
    np.testing.assert_allclose(greeks.delta, 1)
    np.testing.assert_array_equal([greeks.gamma, greeks.vega], 0)


def test_vanna_and_volga():
    greeks = jp.greeks(
        jp.European("put", 110.0, 1.0), jp.Market(100.0), jp.BlackScholes(0.2), second_order=True
    )
    d1 = np.log(100 / 110) / 0.2 + 0.1
    density = np.exp(-(d1**2) / 2) / np.sqrt(2 * np.pi)
    np.testing.assert_allclose(greeks.vanna, -density * (d1 - 0.2) / 0.2)
    np.testing.assert_allclose(greeks.volga, 100 * density * d1 * (d1 - 0.2) / 0.2)


def test_theta_and_rho_on_a_curve_obey_the_pricing_equation():
    curve = jp.Curve([0.5, 1.5], [0.02, 0.05])
    maturity = np.array([0.25, 1.0, 3.0])
    greeks = jp.greeks(
        jp.European("call", 100.0, maturity), jp.Market(100.0, curve), jp.BlackScholes(0.2)
    )
    financing = 0.02 * (greeks.price - 100 * greeks.delta)
    np.testing.assert_allclose(greeks.theta, financing - 0.02 * 100**2 * greeks.gamma)
    np.testing.assert_allclose(greeks.rho, maturity * (100 * greeks.delta - greeks.price))
