"""Each derivative is right or NaN. `benchmarks/derivatives.py` checks the whole table."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxprice as jp
from benchmarks import derivatives
from jaxprice.fields import leaves
from jaxprice.methods._shared.bumps import Steps, bumped
from jaxprice.methods._shared.withholding import Orders, withheld_beyond

STRIKES = np.array([80.0, 90.0, 100.0, 110.0])


def put_with_dividend(style, spot, strike, method=None):
    market = jp.Market(spot, 0.05, dividends=jp.CashDividends([182 / 365], [2.0]))
    return jp.price(style("put", strike, 1.0), market, jp.BlackScholes(0.2), method)


def slope(function):
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def test_derivatives_beyond_the_orders_are_nan_and_the_rest_unchanged():
    def plain(x):
        return jnp.exp(x.prod()).reshape(1, 1)

    def limited(x):
        inputs = {"spot": x[0].reshape(1, 1), "vol": x[1:2], "rate": x[2:]}
        return withheld_beyond(Orders(3, 2, 1), plain(x), inputs)

    @jax.jit
    def both(x):
        twice = [jax.jacfwd(jax.jacfwd(f)) for f in (limited, plain)]
        return [f(x)[0, 0] for f in twice], [jax.jacfwd(f)(x)[0, 0] for f in twice]

    for found, expected in both(jnp.array([0.5, 0.7, 0.9])):
        for index in itertools.product(range(3), repeat=found.ndim):
            is_given = np.count_nonzero(index) <= 3 - found.ndim
            np.testing.assert_allclose(found[index], expected[index] if is_given else np.nan)


@pytest.mark.slow
@pytest.mark.parametrize(("style", "speed"), [(jp.European, -4.423e-4), (jp.American, -4.64e-4)])
def test_the_third_derivative_in_the_spot_on_the_grid(style, speed):
    found = jax.jit(slope(slope(slope(lambda x: put_with_dividend(style, x, 100.0)))))(100.0)
    np.testing.assert_allclose(found, speed, rtol=0.02)


@pytest.mark.slow
def test_the_second_derivative_in_the_strike_on_the_grid():
    found = jax.jit(slope(slope(lambda x: put_with_dividend(jp.American, 100.0, x))))(STRIKES)
    np.testing.assert_allclose(found[2], 0.02095, rtol=2e-3)
    strikes, fine = STRIKES + np.array([[-1.0], [0.0], [1.0]]), jp.FiniteDifference(space_steps=600)
    prices = jax.jit(lambda x: put_with_dividend(jp.American, 100.0, x, fine))(strikes)
    np.testing.assert_allclose(found, np.diff(prices, 2, axis=0)[0], rtol=0.01)


@pytest.mark.slow
def test_a_hessian_whose_differences_each_take_their_own_mesh():
    def put(x, method=None):
        market = jp.Market(100.0, x[1], dividends=jp.CashDividends([0.5], [2.0]))
        return jp.price(jp.American("put", 90.0, 1.0), market, jp.BlackScholes(x[0]), method)

    centre, steps = np.array([0.2, 0.05]), np.array([0.01, 0.005])
    found = jax.jit(jax.hessian(put))(centre)
    moves = np.stack(np.meshgrid([-1, 0, 1], [-1, 0, 1], indexing="ij"))
    points = (centre + steps * moves.T).T
    prices = jax.jit(put)(points, jp.FiniteDifference(space_steps=600))
    own = np.diff(prices[:, 1], 2)[0], np.diff(prices[1], 2)[0]
    cross = np.diff(np.diff(prices[::2, ::2]).T).item() / 4
    expected = np.array([[own[0], cross], [cross, own[1]]]) / np.outer(steps, steps)
    np.testing.assert_allclose(found, expected, rtol=0.05)


@pytest.mark.slow
def test_a_second_derivative_in_the_yield_where_exercise_barely_breaks_even():
    strikes, half = np.array([[120.0], [125.0], [130.0]]), 0.05

    def by_quadrature(paid_out):
        z, total_vol = np.linspace(-8, 8, 40_001), 0.4 * np.sqrt(half)
        growth = np.exp((0.04 - paid_out) * half)
        spot = 100 * growth * np.exp(total_vol * z - total_vol**2 / 2)
        d2 = np.log(spot * growth / strikes) / total_vol - total_vol / 2
        held = strikes * stats.norm.cdf(-d2) - spot * growth * stats.norm.cdf(-d2 - total_vol)
        value = np.maximum(held * np.exp(-0.04 * half), strikes - spot) * np.exp(-0.04 * half)
        return np.trapezoid(value * stats.norm.pdf(z), z)

    def on_grid(paid_out):
        option = jp.Bermudan("put", strikes[:, 0], [half, 2 * half])
        return jp.price(option, jp.Market(100.0, 0.04, paid_out), jp.BlackScholes(0.4))

    expected = np.diff([by_quadrature(0.06 + h) for h in (-5e-4, 0, 5e-4)], 2, axis=0)[0] / 25e-8
    found = jax.jit(slope(slope(on_grid)))(0.06)
    np.testing.assert_allclose(found, expected, atol=0.06 * expected.max())


@pytest.mark.slow
def test_a_sample_of_the_table():
    table = derivatives.check(derivatives.CASES["closed-form"], (2, 3, 6))
    assert not table["withheld"].any()
    assert table["error"].max() < 2e-3


@pytest.mark.parametrize(
    ("maturity", "ahead", "behind"),
    [(1 / 365, 0.08 / 365, 0.08 / 365), (0.6, 0.008, 0.008), (1.0, 0.0, 0.04), (0.5, 0.0, 0.0)],
    ids=["a day", "after a dividend", "on a point of the curve", "on a dividend"],
)
def test_a_difference_in_the_maturity_crosses_no_other_date(maturity, ahead, behind):
    dividends = jp.CashDividends([[0.5, 0.6]], [[2.0, 0.0]])
    market = jp.Market([[100.0]], jp.Curve([[1.0, 2.0]], [[0.05, 0.04]]), [0.0], dividends)
    inputs = jp.American([[-1]], [[100.0]], [maturity]), market

    @jax.jit
    def steps(inputs):
        found = leaves(inputs)
        return bumped(
            found, [jnp.ones(1) if x.name == "maturity" else None for x in found], Steps()
        )

    np.testing.assert_allclose(steps(inputs)[1][:2, 0], [ahead, -behind], atol=1e-12)


@pytest.mark.slow
def test_a_small_price_in_float32_agrees_with_its_greeks():
    def greeks():
        option = jp.European("call", np.arange(5800.0, 5880.0, 5.0), 0.5 / 8760)
        model = jp.Heston(0.0225, 3.0, 0.04, 1.0, -0.7)
        return jax.tree.map(np.asarray, jp.greeks(option, jp.Market(5800.0, 0.045, 0.015), model))

    with jax.enable_x64(False):
        found = greeks()
    np.testing.assert_allclose(found.price[4], 0.00159, rtol=0.01)
    # So near expiry, theta is that of the diffusion alone.
    np.testing.assert_allclose(found.theta, -0.0225 * 5800**2 * found.gamma / 2, rtol=0.15)
    assert (found.price[-4:] == 0).all()
    for greek in (found.delta, found.gamma, -found.theta):
        np.testing.assert_array_equal(greek > 0, found.price > 0)


@pytest.mark.slow
def test_mertons_gamma_with_no_diffusion_is_right_or_not_converged():
    strikes, jump_vol = np.linspace(61.0, 151.0, 16), np.array([[0.2], [0.01], [0.0]])
    model = jp.Merton(0.0, 1.0, -0.2, jump_vol)
    found = jp.greeks(jp.European("put", strikes, 1.0), jp.Market(100.0), model)

    jumps, mean = np.arange(1, 30)[:, None, None], -0.2 + jump_vol**2 / 2
    growth = np.exp(jumps * mean - np.expm1(mean))
    total_vol = np.sqrt(jumps) * jump_vol + 1e-12
    density = stats.norm.pdf(np.log(100 * growth / strikes) / total_vol + total_vol / 2)
    gamma = (stats.poisson.pmf(jumps, 1.0) * growth * density / (100 * total_vol)).sum(0)

    is_ok = np.asarray(found.status == jp.Status.OK)
    assert is_ok[:2].all()
    assert (found.status[~is_ok] == jp.Status.NOT_CONVERGED).all()
    np.testing.assert_allclose(found.gamma[is_ok], gamma[is_ok], atol=1e-6)
