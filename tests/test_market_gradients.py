"""Gradients in a whole market come from reverse mode, and agree with forward mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprice as jp

# Kind, strike, maturity, volatility, the curve's level and slope, and the yield.
CONTRACTS = np.array(
    [
        (-1, 100, 1.0, 0.25, 0.04, 0.004, 0.01),
        (+1, 90, 2.0, 0.30, 0.03, 0.004, 0.05),
        (-1, 110, 0.8, 0.20, 0.00, 0.000, 0.00),  # no rates
        (-1, 300, 1.5, 0.20, 0.05, 0.002, 0.00),  # exercised at once
        (+1, 5, 1.5, 0.20, 0.05, 0.002, 0.00),
        (-1, 120, 3.0, 0.10, -0.02, 0.001, -0.05),  # two boundaries
        (-1, 105, 2.5, 0.20, -0.01, 0.020, 0.00),  # the rate changes its sign
        (-1, 100, 0.75, 0.25, 0.04, 0.004, 0.00),  # expiry on a dividend
        (+1, 100, 0.5, 0.25, 0.04, 0.004, 0.02),  # expiry on a point of the curve
        (-1, 102, 1.0, 0.00, 0.04, 0.004, 0.06),  # no volatility
        (-1, 100, 20.0, 1.50, 0.08, 0.001, 0.00),  # many steps, and a spot that may reach zero
        (-1, 100, 1e-4, 0.25, 0.04, 0.004, 0.00),
        (-1, 110, 0.0, 0.25, 0.04, 0.004, 0.00),  # expired
        (-1, 100, -1.0, 0.25, 0.04, 0.004, 0.00),  # invalid
    ]
)
POINTS = np.array([0.2, 0.5, 1.1, 2.2, 4.0])
# One is past and one is padding. The last is after most expiries.
DIVIDENDS = np.array([-0.1, 0.3, 0.75, 0.0, 2.7]), np.array([1.0, 1.5, 1.0, 0.0, 4.0])


def book(dividends=None):
    kind, strike, maturity, vol, level, slope, paid = CONTRACTS.T
    curve = jp.Curve(POINTS, level[:, None] + slope[:, None] * POINTS)
    return jp.American(kind, strike, maturity), jp.Market(100.0, curve, paid, dividends), vol


def forward_only(method):
    return type("ForwardOnly", (type(method),), {"reverse_mode": lambda *_: None})(**vars(method))


def masked_loss(inputs, method):
    return jnp.nansum(jnp.log1p(jp.price(*inputs, method)))


def assert_modes_agree(inputs, method):
    traced = jax.jit(jax.grad(masked_loss)).trace(inputs, method)
    assert "first_derivative" in str(traced.jaxpr)
    found = traced.lower().compile()(inputs, method)
    expected = jax.jit(jax.grad(masked_loss))(inputs, forward_only(method))
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert np.isfinite(ours).all()
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-10)
    return found


def test_the_closed_form():
    option, market, vol = book(dividends=jp.ProportionalDividends(DIVIDENDS[0], DIVIDENDS[1] / 50))
    european = jp.European(option.kind, option.strike, option.maturity)
    assert_modes_agree((european, market, jp.BlackScholes(vol)), jp.ClosedForm())


@pytest.mark.slow
def test_the_grid():
    option, market, vol = book(dividends=jp.CashDividends(*DIVIDENDS))
    inputs = option, market, jp.BlackScholes(vol)
    by_maturity = assert_modes_agree(inputs, jp.FiniteDifference())[0].maturity

    # With a dividend at expiry, the derivative is that of a later expiry.
    row, step = 7, 1e-7
    later = (jp.American(option.kind, option.strike, option.maturity + n * step) for n in (1, 2))
    before, after = (np.log1p(jax.jit(jp.price)(x, *inputs[1:])[row]) for x in later)
    assert by_maturity[row] == pytest.approx((after - before) / step, rel=1e-4)


@pytest.mark.slow
def test_a_shared_market_needs_no_more_memory_for_a_larger_book():
    times = np.linspace(0.1, 3.0, 32)
    market = jp.Market(100.0, jp.Curve(times, 0.03 + 0.01 * times))

    def scratch(count):
        inputs = jp.European("put", 100.0, np.linspace(0.1, 3.0, count)), jp.BlackScholes(0.2)
        gradient = jax.grad(lambda x, option, model: jp.price(option, x, model).sum())
        return (
            jax.jit(gradient).lower(market, *inputs).compile().memory_analysis().temp_size_in_bytes
        )

    # One number for each contract and point would add 60 MB.
    assert scratch(2**18) < scratch(2**13) + 2**22


@pytest.mark.slow
def test_the_fourier_integral_with_strikes_that_share_it():
    option, market, vol = book()
    strikes = option.strike * np.array([[0.9], [1.0], [-1.0]])
    inputs = (
        jp.European(option.kind, strikes, option.maturity),
        market,
        jp.Merton(vol, 0.5, -0.2, 0.2),
    )
    assert_modes_agree(inputs, jp.Fourier())


@pytest.mark.slow
def test_the_grids_gradient_lowers_for_accelerators(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    option, market, vol = book(dividends=jp.CashDividends(*DIVIDENDS))
    export = jax.export.export(jax.jit(jax.grad(masked_loss)), platforms=["cuda", "tpu"])
    assert "callback" not in export((option, market, jp.BlackScholes(vol)), None).mlir_module()
