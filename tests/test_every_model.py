"""JAX's transformations, and the laws of option prices, through each model's default methods."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree

import jaxprice as jp
from tests.marks import slow_except

MODELS = {
    "black_scholes": jp.BlackScholes(0.25),
    "merton": jp.Merton(0.2, 0.8, -0.15, 0.2),
    "fmls": jp.FMLS(0.15, 1.6, 0.1),
    "heston": jp.Heston(0.06, 3.0, 0.08, 0.9, -0.6),
    "bates": jp.Bates(0.06, 3.0, 0.08, 0.9, -0.6, 0.5, -0.15, 0.2),
}
LOGNORMAL = {
    "merton": jp.Merton(0.25, 0.0, -0.15, 0.2),
    "fmls": jp.FMLS(0.2 / np.sqrt(2), 2.0, 0.15),
    "heston": jp.Heston(0.0625, 3.0, 0.0625, 0.0, -0.6),
    "bates": jp.Bates(0.0625, 3.0, 0.0625, 0.0, -0.6, 0.0, -0.15, 0.2),
}
STRIKES = np.linspace(60.0, 160.0, 21)
KINDS = np.array([[1.0], [-1.0]])
# The accuracy that the default methods promise, per 100 of spot.
ACCURACY = dict.fromkeys(MODELS, 5e-3) | {"heston": 2e-2, "bates": 2e-2}

# Each model compiles programs of its own, for about a minute in all.
every_model = pytest.mark.parametrize("name", slow_except(MODELS, "black_scholes"))
quick = settings(max_examples=6, derandomize=True, deadline=None, database=None)
terms = st.tuples(st.floats(0.02, 3.0), st.floats(-0.03, 0.1), st.floats(-0.03, 0.1))


def strip(style, model, maturity, rate, dividend_yield, scale=1.0):
    """Calls above puts, by strike."""
    when = maturity * np.arange(1, 5) / 4 if style is jp.Bermudan else maturity
    market = jp.Market(100.0 * scale, rate, dividend_yield)
    return np.asarray(jp.price(style(KINDS, STRIKES * scale, when), market, model))


def differences(function, point, step):
    moves = step * np.maximum(abs(point), 0.1) * np.eye(point.size)
    slopes = [
        (function(point + move) - function(point - move)) / (2 * move.sum()) for move in moves
    ]
    return np.array(slopes)


@every_model
def test_european_transformations_agree_with_differences(name):
    option = jp.European("put", 105.0, 0.8)
    point, unravel = ravel_pytree((100.0, MODELS[name]))

    def price(point):
        spot, model = unravel(point)
        return jp.price(option, jp.Market(spot, 0.05, 0.01), model)

    many = jax.jit(jax.vmap(price))(jnp.stack([point, 1.01 * point]))
    np.testing.assert_allclose(many, [price(point), price(1.01 * point)], rtol=1e-10)
    gradient = jax.jit(jax.grad(price))
    np.testing.assert_allclose(
        gradient(point), differences(price, point, 1e-4), rtol=1e-4, atol=1e-5
    )
    hessian = jax.jit(jax.hessian(price))(point)
    np.testing.assert_allclose(hessian, differences(gradient, point, 1e-4), rtol=1e-3, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("black_scholes", None),
        # These settings leave out the second, finer solve, which would double the time to compile.
        ("merton", jp.Fourier(refinement=1)),
        ("heston", jp.FiniteDifference(space_steps=80)),
    ],
    ids=["black_scholes", "merton", "heston"],
)
def test_american_transformations_agree_with_differences(name, method):
    """One program holds jit, vmap, and hessian, which is jacfwd of grad."""

    def price(point):
        market = jp.Market(point[0], 0.05, 0.01)
        model = MODELS[name].with_vol_shifted(point[1])
        return jp.price(jp.American("put", 112.0, 0.8), market, model, method)

    def with_gradient(point):
        value, gradient = jax.value_and_grad(price)(point)
        return gradient, (value, gradient)

    steps = np.array([0.5, 0.01])
    points = np.array([100.0, 0.0]) + np.concatenate([[[0, 0]], np.diag(steps), -np.diag(steps)])
    run = jax.jit(jax.vmap(jax.jacfwd(with_gradient, has_aux=True)))
    hessians, (values, gradients) = run(points)
    np.testing.assert_allclose(gradients[0], (values[1:3] - values[3:]) / (2 * steps), rtol=5e-3)
    curvature = (gradients[1:3] - gradients[3:]) / (2 * steps[:, None])
    np.testing.assert_allclose(hessians[0, 0], curvature[0], rtol=0.03, atol=2e-4)
    np.testing.assert_allclose(hessians[0, 1, 1], curvature[1, 1], rtol=0.05, atol=0.5)

    # Only the two-factor grid withholds volga, and only next to the exercise boundary.
    spots = np.linspace(70.0, 94.0, 15).reshape(3, 5)
    found = [run(np.column_stack([row, 0 * row])) for row in spots]
    hessians, (values, _) = jax.tree.map(lambda *parts: np.concatenate(parts), *found)
    time_value, is_withheld = values - (112 - spots.ravel()), np.isnan(hessians[:, 1, 1])
    assert np.isfinite(hessians[:, 0]).all()
    assert is_withheld.any() == (name == "heston")
    assert ((time_value > 0) & (time_value < 0.3))[is_withheld].all()


@every_model
@quick
@given(terms)
def test_more_exercise_dates_are_worth_more(name, terms):
    european, bermudan, american = (
        strip(style, MODELS[name], *terms) for style in (jp.European, jp.Bermudan, jp.American)
    )
    assert (american >= european - 1e-7).all()
    assert (american >= KINDS * (100 - STRIKES)).all()
    assert (american >= bermudan - ACCURACY[name]).all()
    assert (bermudan >= european - ACCURACY[name]).all()


@every_model
@quick
@given(terms)
def test_put_call_parity(name, terms):
    maturity, rate, dividend_yield = terms
    calls, puts = strip(jp.European, MODELS[name], *terms)
    forward = 100 * np.exp(-dividend_yield * maturity) - STRIKES * np.exp(-rate * maturity)
    np.testing.assert_allclose(calls - puts, forward, atol=1e-9)


@pytest.mark.slow
@quick
@given(terms)
def test_put_call_symmetry_under_merton(terms):
    """A call is a put with the spot and strike exchanged, the rates too, and the jumps mirrored."""
    maturity, rate, dividend_yield = terms
    mirrored = jp.Merton(0.2, 0.8 * np.exp(-0.15 + 0.02), 0.15 - 0.04, 0.2)
    calls = strip(jp.American, MODELS["merton"], *terms)[0]
    option = jp.American(KINDS, 100.0**2 / STRIKES, maturity)
    puts = jp.price(option, jp.Market(100.0, dividend_yield, rate), mirrored)[1] * STRIKES / 100
    np.testing.assert_allclose(calls, puts, atol=ACCURACY["merton"])


@every_model
@quick
@given(terms, st.sampled_from([1e-3, 7.0, 1e3]))
def test_homogeneity(name, terms, scale):
    american = functools.partial(strip, jp.American, MODELS[name], *terms)
    np.testing.assert_allclose(american(scale) / scale, american(), atol=1e-8)


@every_model
@quick
@given(terms)
def test_monotone_and_convex(name, terms):
    model, (maturity, *rates) = MODELS[name], terms
    prices = strip(jp.American, model, *terms)
    assert (KINDS * np.diff(prices) <= 1e-6).all()
    assert (np.diff(prices, 2) >= -1e-4).all()
    assert (strip(jp.American, model, 1.5 * maturity, *rates) >= prices - 1e-4).all()
    assert (strip(jp.American, model.with_vol_shifted(0.05), *terms) >= prices - 1e-4).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", LOGNORMAL)
@quick
@given(terms)
def test_reduces_to_black_scholes(name, terms):
    for style, tolerance in ((jp.European, 1e-6), (jp.American, ACCURACY[name])):
        found, expected = (
            strip(style, x, *terms) for x in (LOGNORMAL[name], MODELS["black_scholes"])
        )
        np.testing.assert_allclose(found, expected, atol=tolerance)
