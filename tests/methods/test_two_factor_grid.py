"""The grid in spot and variance. Contracts run in blocks of one shape, so that little compiles."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprice as jp
from jaxprice.methods.finite_difference.two_factor.refinement import read, solve_grids
from jaxprice.methods.finite_difference.two_factor.roll_back import GridSize
from tests.methods.two_factor_cases import BATES, BERMUDAN, CASH, CURVE_DAYS, HESTON, STOCK, Case
from tests.reference import table

BLOCK = 4
SPOTS = np.array([1.0, 40.0, 60.0, 80.0, 90.0, 100.0, 110.0, 125.0, 160.0, 250.0, 1e4])[:, None]
AT_100 = 5
PARAMETERS = ("v0", "kappa", "theta", "xi", "rho")
ORDINARY = Case(np.nan)
LOGNORMAL = ORDINARY._replace(v0=0.0625, theta=0.0625, xi=0.0)
# Ikonen and Toivanen's American puts (report B12/2005), at spots 8 to 12, and v0 = 0.0625 and 0.25.
PUBLISHED_PUT = Case(np.nan, -1, 10.0, 365 / 4, 0.1, 0.0, 0.0625, 5.0, 0.16, 0.9, 0.1)
PUBLISHED = [
    [2.0, 1.107629, 0.520038, 0.213681, 0.082046],
    [2.078372, 1.333640, 0.795983, 0.448277, 0.242813],
]


def column(cases, name):
    return np.array([getattr(case, name) for case in cases], float)


def plain(cases, spots=SPOTS, style: Any = jp.American):
    kind, strike, days, rate, dividend_yield = (column(cases, x) for x in Case._fields[1:6])
    parameters = [column(cases, name) for name in PARAMETERS]
    model = jp.Heston(*parameters)
    if cases[0].jumps:
        model = jp.Bates(*parameters, *column(cases, "jumps").T)
    return style(kind, strike, days / 365), jp.Market(spots, rate, dividend_yield), model


def with_cash(cases):
    """Curves, and room for forty cash dividends."""
    schedules = np.zeros((len(cases), 40, 2))
    for row, case in zip(schedules, cases, strict=True):
        row[: len(case.dividends)] = np.reshape(case.dividends, (-1, 2))
    rate, dividend_yield = (
        jp.Curve(np.array(CURVE_DAYS) / 365, [np.broadcast_to(getattr(x, name), 4) for x in cases])
        for name in ("rate", "dividend_yield")
    )
    option, _, model = plain([case._replace(rate=0, dividend_yield=0) for case in cases])
    dividends = jp.CashDividends(schedules[..., 0] / 365, schedules[..., 1])
    return option, jp.Market(SPOTS, rate, dividend_yield, dividends), model


def bermudan(cases, spots=SPOTS, fraction=0.0):
    """With a proportional dividend after one day."""
    option, market, model = plain(cases)
    dividends = jp.ProportionalDividends([1 / 365], [fraction])
    return (
        jp.Bermudan(option.kind, option.strike, column(cases, "exercise_days") / 365),
        jp.Market(spots, market.rate, market.dividend_yield, dividends),
        model,
    )


def run(cases, inputs=plain, function=jp.price):
    """Results with the axes (spot, case)."""
    cases = list(cases)
    padded = cases + cases[-1:] * (-len(cases) % BLOCK)
    blocks = [function(*inputs(padded[i : i + BLOCK])) for i in range(0, len(padded), BLOCK)]
    return jax.tree.map(lambda *x: np.concatenate(x, axis=1)[:, : len(cases)], *blocks)


def european(cases, spots=SPOTS):
    return run(cases, functools.partial(plain, spots=spots, style=jp.European))


def black_scholes(cases):
    def inputs(block):
        option, market, model = plain(block)
        return option, market, jp.BlackScholes(np.sqrt(model.v0))

    return run(cases, inputs)


def assert_close(found, expected, share=2e-4):
    """To a share of the larger of the spot and a strike of 100."""
    np.testing.assert_array_less(abs(found - expected) / np.maximum(SPOTS, 100.0), share)


def varied(base, **choices):
    rows = itertools.product(*choices.values())
    return [base._replace(**dict(zip(choices, row, strict=True))) for row in rows]


def test_reference_table():
    rows = table("american_heston")
    rows = rows.assign(kind=np.where(rows["type"] == "call", 1, -1), days=rows["maturity"] * 365)
    cases = [Case(*row) for row in rows[list(Case._fields[:11])].to_numpy()]
    errors = run(cases)[AT_100] - rows["value"]
    assert np.sqrt(np.mean(errors**2)) < 4e-3
    assert abs(errors).max() < 1e-2


@pytest.mark.parametrize(
    ("cases", "inputs", "tolerance"),
    [
        (HESTON, plain, 0.01),
        pytest.param(CASH, with_cash, 0.02, marks=pytest.mark.slow),
        pytest.param(BERMUDAN, bermudan, 0.01, marks=pytest.mark.slow),
        (BATES, plain, 0.01),
    ],
    ids=["heston", "dividends and curves", "bermudan", "bates"],
)
def test_agrees_with_quantlib(cases, inputs, tolerance):
    found = dict(zip(cases, run(cases.values(), inputs)[AT_100], strict=True))
    expected = {name: case.value for name, case in cases.items()}
    assert found == pytest.approx(expected, abs=tolerance)


@pytest.mark.slow
def test_a_still_variance_gives_black_scholes():
    """In every regime of rates, from an hour to 30 years, and from no volatility to 200%."""
    rates = [(0.0, 0.0), (0.05, 0.05), (0.1, 0.0), (0.02, 0.1), (0.03, -0.04), (-0.01, -0.05)]
    terms = [
        (1 / 24, 0.3),
        (1, 0.3),
        (365, 0.0),
        (365, 0.02),
        (365, 0.25),
        (365, 2.0),
        (10950, 0.2),
    ]
    cases = [
        Case(np.nan, kind, 100.0, days, rate, dividend_yield, vol**2, 3.0, vol**2, 1e-6)
        for kind, pair, (days, vol) in itertools.product((-1, 1), rates, terms)
        for rate, dividend_yield in [pair[::-kind]]
    ]
    assert_close(run(cases), black_scholes(cases))


def test_bates_without_jumps_is_heston():
    cases = list(HESTON.values())[:BLOCK]
    assert_close(run(case._replace(jumps=(0.0, -0.1, 0.2)) for case in cases), run(cases))


def assert_inside_the_bounds(cases):
    """Early exercise adds no more than the interest on the strike and the yield on the spot.

    Some of these prices are withheld. `test_two_factor_corners.py` checks which may be.
    """
    kind, rate, dividend_yield = (column(cases, x) for x in ("kind", "rate", "dividend_yield"))
    maturity = column(cases, "days") / 365
    on_strike, on_spot = (kind * np.expm1(-x * maturity) for x in (rate, dividend_yield))
    most = 100 * np.maximum(on_strike, 0) + SPOTS * np.maximum(-on_spot, 0)
    found, least, size = run(cases), european(cases), np.maximum(SPOTS, 100.0)
    is_priced = np.isfinite(found)
    assert is_priced.mean() > 0.7
    assert (found >= np.maximum(least - 1e-7 * size, kind * (SPOTS - 100)))[is_priced].all()
    assert (found <= least + most + 2e-4 * size)[is_priced].all()


def test_extreme_variances_stay_inside_the_bounds():
    assert_inside_the_bounds(
        [
            *varied(ORDINARY, kind=(-1, 1), days=(1, 365), xi=(0, 4.5), rho=(-1, 1), v0=(0, 4)),
            # Each of these was unstable under plain central differences.
            Case(np.nan, 1, 100, 10950, 0.1, 0.02, 4.0, 2.0, 0.005, 1.0, 1.0),
            Case(np.nan, -1, 100, 10950, 0.03, -0.04, 0.005, 2.0, 0.04, 0.0, 1.0),
        ]
    )


def test_jumps_beside_a_vanishing_variance_stay_inside_the_bounds():
    base = ORDINARY._replace(days=182, kappa=0.5, xi=5.0)
    assert_inside_the_bounds(
        varied(base, rho=(-0.3, 0.999), jumps=((17.0, -0.02, 0.1), (1.0, -0.1, 0.15)))
    )


@pytest.mark.slow
def test_a_variance_stuck_at_zero_leaves_no_sawtooth():
    case = ORDINARY._replace(days=1825, rate=0.1, v0=0.04, kappa=0.0, xi=4.5, rho=0.5)
    spots = np.linspace(96.0, 116.0, len(SPOTS))[:, None]
    assert (np.diff(accurate([case] * BLOCK, spots), axis=0) < 0).all()


def test_prices_scale_from_cents_to_a_hundred_thousand():
    for scale in (1e-4, 1e3):
        cases = [case._replace(strike=case.strike * scale) for case in HESTON.values()]
        found = run(cases, functools.partial(plain, spots=SPOTS * scale))
        np.testing.assert_allclose(found / scale, run(HESTON.values()), atol=1e-8)


@pytest.mark.slow
def test_dividends_that_cannot_matter_do_not():
    """One after expiry, one today, and one on expiry, which a call's holder forestalls."""
    call = ORDINARY._replace(kind=1, dividend_yield=0.04)
    cases = varied(call, dividends=(((366, 5),), ((0, 5),), ((365, 5),)))
    assert_close(run(cases, with_cash), run([call]), 1e-4)


@pytest.mark.slow
def test_a_dividend_on_expiry_raises_the_strike_of_a_put():
    put = ORDINARY._replace(rate=0.0)
    higher, floor = european(varied(put, strike=(105.0, 5.0))).T
    assert_close(run([put._replace(dividends=((365, 5),))], with_cash), (higher - floor)[:, None])


@pytest.mark.slow
def test_a_dividend_larger_than_the_spot():
    """The call ends on the dividend's eve, and the put is exercised just after the drop."""
    cases = varied(ORDINARY._replace(dividends=((60, 110),)), kind=(1, -1))
    call, left = european(varied(ORDINARY._replace(kind=1, days=60), strike=(100.0, 110.0))).T
    found, wiped_out = run(cases, with_cash), slice(1, AT_100 + 2)
    assert_close(found[:, :1], call[:, None])
    put = 100 * np.exp(-0.05 * 60 / 365) - left
    np.testing.assert_allclose(found[wiped_out, 1], put[wiped_out], atol=2e-2)


@pytest.mark.slow
def test_a_proportional_dividend_before_every_date_lowers_the_spot():
    found = run(BERMUDAN.values(), functools.partial(bermudan, fraction=0.25))
    assert_close(found, run(BERMUDAN.values(), functools.partial(bermudan, spots=0.75 * SPOTS)))


@pytest.mark.slow
def test_calls_and_puts_share_a_solve_beside_a_proportional_dividend():
    """It comes at once, so the holder exercises now or holds an option on a lower spot."""
    kinds, dividends = np.array([1.0, -1.0]), jp.ProportionalDividends([1e-6, 2.0], [0.25, 0.5])
    model = jp.Heston(*(getattr(ORDINARY, name) for name in PARAMETERS))
    market = jp.Market(SPOTS, ORDINARY.rate, dividends=dividends)
    found = jp.price(
        jp.American(kinds, 100, 1), market, model, jp.FiniteDifference(space_steps=128)
    )
    held = run(varied(ORDINARY, kind=kinds), functools.partial(plain, spots=0.75 * SPOTS))
    assert_close(found, np.maximum(held, kinds * (SPOTS - 100)))


GREEK_CASES = [
    ORDINARY._replace(dividend_yield=0.01),
    ORDINARY._replace(kind=1, dividend_yield=0.07),
    ORDINARY._replace(days=182, dividend_yield=0.01, **STOCK),
    ORDINARY._replace(days=730, rate=-0.01, dividend_yield=-0.05),
]


def greeks(cases):
    """On the default's ordinary grid alone, which halves the compiling."""
    method = jp.FiniteDifference(space_steps=80, variance_steps=15)
    return run(cases, function=functools.partial(jp.greeks, method=method))


def accurate(cases, spots=SPOTS):
    method = jp.FiniteDifference(space_steps=256, variance_steps=40, time_steps=100)
    return np.asarray(jp.price(*plain(cases, spots), method))


@pytest.mark.slow
def test_greeks_agree_with_differences_of_an_accurate_price():
    found, step = greeks(GREEK_CASES), 0.005 * SPOTS
    down, middle, up = (accurate(GREEK_CASES, SPOTS + side * step) for side in (-1, 0, 1))
    is_near_boundary = (abs(found.delta) > 0.8) & (found.gamma > 0)

    def assert_within(name, slope, expected, share):
        """Of the Greek's largest size, and ten times that next to the exercise boundary."""
        errors = (abs(slope - expected) / abs(expected[:-1]).max(axis=0))[:-1]
        assert (errors < share * np.where(is_near_boundary[:-1], 10, 1)).all(), name

    assert_within("delta", found.delta, (up - down) / (2 * step), 1e-3)
    assert_within("gamma", found.gamma, (up - 2 * middle + down) / step**2, 0.015)

    slopes = {name: getattr(found.model, name) for name in PARAMETERS}
    slopes |= {"rate": found.rho, "dividend_yield": found.dividend_rho, "days": -found.theta / 365}
    for name, slope in slopes.items():
        step = 0.02 * column(GREEK_CASES, name)
        down, up = (
            accurate([x._replace(**{name: getattr(x, name) * factor}) for x in GREEK_CASES])
            for factor in (0.98, 1.02)
        )
        assert_within(name, slope, (up - down) / (2 * step), 0.015)


@pytest.mark.slow
def test_greeks_are_exact_in_the_exercise_region():
    found = greeks(GREEK_CASES)
    for place, delta in (((1, 0), -1.0), ((-2, 1), 1.0), ((1, 2), -1.0), ((1, 3), -1.0)):
        assert found.delta[place] == delta
        others = [found.gamma, found.theta, found.vega, found.rho, found.dividend_rho]
        assert all(x[place] == 0 for x in others + jax.tree.leaves(found.model))


@pytest.mark.slow
def test_greeks_are_finite_and_gamma_is_not_negative():
    cases = varied(ORDINARY, days=(1, 182), xi=(0.0, 4.5), rho=(-1.0, 1.0), v0=(0.0, 0.06))
    cases += varied(ORDINARY, kind=(-1, 1), rate=(0.0, 0.05), kappa=(0.0, 18.0))
    found = greeks(cases)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(found))
    assert (found.gamma >= 0).all()


@pytest.mark.slow
def test_published_puts_with_finer_settings():
    inputs = plain(varied(PUBLISHED_PUT, v0=(0.0625, 0.25)), np.arange(8.0, 13.0)[:, None])
    method = jp.FiniteDifference(space_steps=400, variance_steps=60, time_steps=500)
    found = jp.price(*inputs, method)
    np.testing.assert_allclose(found.T, PUBLISHED, atol=3e-5, rtol=0)


NEAR_THE_MONEY = np.linspace(9.0, 12.0, len(SPOTS))[:, None]


@functools.partial(jax.jit, static_argnums=(0, 1))
def on_grid(space_steps, first_order, base_steps):
    """The grid's own European and American puts. `base_steps` is traced, to save compiling."""
    _, market, model = plain([PUBLISHED_PUT], NEAR_THE_MONEY)
    option = jp.American([[-1.0]], [[10.0]], [0.25])
    grid = GridSize(space_steps, space_steps // 4, None, base_steps, first_order)
    solves = solve_grids(grid, None, option, market, model)
    time_value, premium, _ = 10 * read(solves, option.kind, market.spot / 10)
    american = time_value + 10 - NEAR_THE_MONEY
    return jnp.hstack([american - premium, american])


def orders(coarse_errors, fine_errors):
    return np.log2(np.linalg.norm(coarse_errors, axis=0) / np.linalg.norm(fine_errors, axis=0))


@pytest.mark.slow
def test_second_order_in_space():
    cases = [PUBLISHED_PUT] * BLOCK
    exact = np.hstack([x(cases, NEAR_THE_MONEY)[:, :1] for x in (european, accurate)])
    found = orders(*(on_grid(steps, False, 400.0) - exact for steps in (40, 80)))
    assert found == pytest.approx([2.0, 2.0], abs=0.4)


@pytest.mark.slow
@pytest.mark.parametrize(("first_order", "expected"), [(False, [2.0, 1.6]), (True, [1.0, 1.0])])
def test_order_in_time(first_order, expected):
    coarse, middle, fine = (
        on_grid(80, first_order, base_steps) for base_steps in (32.0, 64.0, 128.0)
    )
    assert orders(coarse - middle, middle - fine) == pytest.approx(expected, abs=0.25)


def test_the_explicit_scheme_is_refused():
    with pytest.raises(jp.UnsupportedError, match="explicit"):
        jp.price(*plain([ORDINARY]), jp.FiniteDifference(scheme="explicit"))


TIMES = np.array([0.0, 0.25, 0.5, 0.75, 1.0])


def boundaries(cases, fraction=0.0):
    """With a proportional dividend after half a year."""
    option, market, model = plain(cases)
    dividends = jp.ProportionalDividends([0.5], [fraction])
    market = jp.Market(100.0, market.rate, market.dividend_yield, dividends)
    return jax.tree.map(np.asarray, jp.exercise_boundary(option, market, model, times=TIMES))


@pytest.mark.slow
def test_boundaries_reduce_to_black_scholes():
    cases = [
        LOGNORMAL,
        LOGNORMAL._replace(dividend_yield=0.08),
        LOGNORMAL._replace(kind=1, dividend_yield=0.08),
        LOGNORMAL._replace(rate=-0.01, dividend_yield=-0.05),
    ]
    option, market, _ = plain(cases, np.array(100.0))
    expected = jp.exercise_boundary(option, market, jp.BlackScholes(0.25), times=TIMES)
    found = boundaries(cases)
    np.testing.assert_allclose(found.lower, expected.lower, rtol=0.01)
    np.testing.assert_allclose(found.upper, expected.upper, rtol=0.01)


@pytest.mark.slow
def test_the_boundary_parts_exercise_from_holding():
    found = boundaries(GREEK_CASES)
    kind = column(GREEK_CASES, "kind")
    edge = np.where(kind > 0, found.lower[:, 0], found.upper[:, 0])
    for index in range(BLOCK):
        spots = edge[index] * np.resize(1 + kind[index] * np.array([0.01, -0.01]), SPOTS.shape)
        time_value = accurate(GREEK_CASES, spots)[:, index] - kind[index] * (spots[:, 0] - 100)
        assert time_value[0] == 0 < time_value[1]


@pytest.mark.slow
def test_a_call_without_a_yield_is_exercised_only_before_a_dividend():
    found = boundaries([ORDINARY._replace(kind=1)] * BLOCK, fraction=0.05)
    assert np.isnan(found.lower[0, np.array([0, 1, 3])]).all()
    assert found.upper[0, 2] == np.inf
    # At the boundary, exercise pays what the European call is worth after the drop.
    spots = np.full(SPOTS.shape, 0.95 * found.lower[0, 2])
    held = european([ORDINARY._replace(kind=1, days=365 / 2)], spots)[0, 0]
    assert held == pytest.approx(found.lower[0, 2] - 100, abs=0.02)
