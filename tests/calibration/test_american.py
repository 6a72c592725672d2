"""Fits to American prices. `benchmarks/recovery.py` runs the same cases in greater number."""

import jax
import numpy as np
import pytest

import jaxprice as jp
from benchmarks import recovery
from benchmarks.calibration import gain_left
from benchmarks.mapped_fits import STRIKES
from examples import kou_model
from jaxprice.calibration import MODELS
from tests.marks import slow_except

MARKET = jp.Market(100.0, 0.08)
PUTS = jp.American("put", np.linspace(80, 125, 10), 1.0)


@pytest.mark.parametrize("name", slow_except(recovery.RANGES, "black_scholes"))
def test_noise_free_quotes_give_back_the_parameters(name):
    truth, fit, error = recovery.case(name, seed=3)
    assert error < 1e-3
    assert fit.train.rmse_price <= error + 1e-9
    assert fit.parameters == pytest.approx(truth, rel=0.02, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["black_scholes", "merton", "heston"])
def test_the_gradient_of_the_true_loss_vanishes(name):
    market, option = jp.Market(100.0, 0.08, 0.01), jp.American("put", STRIKES, recovery.MATURITIES)
    truth = MODELS[name](**{x: np.mean(ends) for x, ends in recovery.RANGES[name].items()})
    noise = 0.05 * np.random.default_rng(0).normal(size=STRIKES.shape)
    quotes = jp.Quotes(option, recovery.prices(option, market, truth) + noise)
    fit = jp.calibrate(quotes, market, truth)
    assert gain_left(fit, quotes, step=1e-3) < 1e-5
    found = jp.fit_parameters(quotes, market, truth)
    np.testing.assert_allclose(jax.tree.leaves(found.model), list(fit.parameters.values()))


@pytest.mark.slow
def test_a_narrow_valley_is_followed_to_its_end():
    # With alpha near 2, the scale and the volatility all but stand in for each other.
    truth, fit, _ = recovery.case("fmls", seed=19)
    assert truth["alpha"] > 1.89
    assert fit.parameters == pytest.approx(truth, rel=5e-3)


@pytest.mark.slow
def test_minimum_and_derivative_are_those_of_the_american_prices():
    def prices(vol):
        return np.asarray(jp.price(PUTS, MARKET, jp.BlackScholes(vol)))

    def vol(mid):
        return jp.calibrate(jp.Quotes(PUTS, mid), MARKET, jp.BlackScholes).model.vol

    mid = prices(0.3) + np.linspace(-0.2, 0.3, 10)
    found = float(vol(mid))
    costs = [np.sum((prices(found + step) - mid) ** 2) for step in (-2e-5, 0, 2e-5)]
    assert costs[1] < min(costs[0], costs[2])
    differences = [(vol(mid + step) - vol(mid - step)) / 0.1 for step in 0.05 * np.eye(10)]
    np.testing.assert_allclose(jax.grad(vol)(mid), differences, rtol=1e-2, atol=1e-5)


@pytest.mark.slow
def test_fit_through_monte_carlo_uses_its_prices():
    method, key = (
        jp.MonteCarlo(paths=2000, steps=8, exercise_rule=jp.Polynomial()),
        jax.random.key(0),
    )
    mid = jp.price(PUTS, MARKET, jp.BlackScholes(0.3), method, key=key)
    fit = jp.calibrate(jp.Quotes(PUTS, mid), MARKET, jp.BlackScholes, method, key=key)
    assert fit.parameters["vol"] == pytest.approx(0.3, abs=3e-4)
    np.testing.assert_allclose(fit.train.price, jp.price(PUTS, MARKET, fit.model, method, key=key))


@pytest.mark.slow
def test_a_users_model_prices_calibrates_and_is_saved(capsys, tmp_path):
    fit = kou_model.main()
    assert list(fit.parameters.values()) == pytest.approx([0.16, 1.0, 0.4, 0.1, 0.2], rel=1e-3)
    assert "Fit of kou" in capsys.readouterr().out
    fit.save(tmp_path / "kou.json")
    assert jp.load_fit(tmp_path / "kou.json", models=[kou_model.Kou]).parameters == fit.parameters
    with pytest.raises(jp.InputError, match=r"models=\[YourModel\]"):
        jp.load_fit(tmp_path / "kou.json")
