import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprice as jp


def fitted(quotes, market, model=jp.Heston, **settings):
    fit = jp.calibrate(quotes, market, model, tolerance=1e-12, **settings)
    return jnp.stack(jax.tree.leaves(fit.model))


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"loss": "vol"},
        {"feller": True},
        {"bounds": {"kappa": (0.1, 1.0)}, "fixed": {"v0": 0.06}},
    ],
    ids=["price", "vol", "feller", "bound"],
)
def test_jacobian_agrees_with_fitting_again(settings, noisy, market):
    def parameters(mid):
        return fitted(jp.Quotes(noisy.option, mid), market, **settings)

    move = 1e-3 * np.random.default_rng(1).normal(size=40)
    difference = (parameters(noisy.mid + move) - parameters(noisy.mid - move)) / 2
    np.testing.assert_allclose(jax.jacobian(parameters)(noisy.mid) @ move, difference, 1e-2, 1e-7)


def test_spread_weights_follow_the_bid(noisy, market):
    def parameters(bid):
        return fitted(jp.Quotes(noisy.option, bid=bid, ask=noisy.ask), market, loss="spread")

    move = 2e-4 * np.random.default_rng(2).normal(size=40)
    difference = (parameters(noisy.bid + move) - parameters(noisy.bid - move)) / 2
    np.testing.assert_allclose(jax.jvp(parameters, (noisy.bid,), (move,))[1], difference, 1e-2)


def test_the_fit_follows_the_market():
    option = jp.European("put", np.array([90.0, 100.0, 110.0]), 1.0)
    quotes = jp.Quotes(option, np.array([4.5, 8.0, 13.0]))

    def vol(spot):
        return fitted(quotes, jp.Market(spot, 0.04), jp.BlackScholes)[0]

    np.testing.assert_allclose(jax.grad(vol)(100.0), (vol(100.01) - vol(99.99)) / 0.02, rtol=1e-4)


def test_a_quoted_option_is_its_own_hedge(market):
    option = jp.European("put", 100.0, np.array([0.5, 1.0, 1.0]))

    def position(mid):
        fit = jp.calibrate(jp.Quotes(option, mid), market, jp.BlackScholes, per_expiry=True)
        return jp.price(jp.European("put", 100.0, 1.0), market, fit.model)

    risk = jax.grad(position)(jnp.array([5.0, 8.0, np.nan]))
    np.testing.assert_allclose(risk, [0.0, 1.0, 0.0], atol=1e-6)


def test_a_failed_fit_has_no_derivative(noisy, market):
    slopes = jax.grad(lambda x: fitted(jp.Quotes(noisy.option, x), market, max_steps=1)[0])
    assert np.isnan(slopes(noisy.mid)).all()


def test_what_cannot_be_traced_says_why(noisy, market):
    def v0(mid):
        return fitted(jp.Quotes(noisy.option, mid), market)[0]

    with pytest.raises(jp.InputError, match="Call it bare"):
        jax.jit(v0)(noisy.mid)
    with pytest.raises(jp.InputError, match="Call it bare"):
        jax.jit(lambda: fitted(noisy, market))()
    with pytest.raises(jp.InputError, match="first derivatives only"):
        jax.hessian(v0)(noisy.mid)
