"""`fit_parameters` under JAX's transformations. `test_american.py` has its American fits."""

import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxprice as jp
from jaxprice.calibration import LOSSES, fitting

START = jp.Heston(v0=0.1, kappa=1.0, theta=0.1, xi=0.5, rho=-0.3)
PUTS = jp.American("put", np.linspace(85.0, 120.0, 8), np.array([[0.25], [1.0]]))


def values(model):
    return np.stack(jax.tree.leaves(model), axis=-1)


def stacked(*trees):
    return jax.tree.map(lambda *parts: jnp.stack(parts), *trees)


@pytest.mark.parametrize("loss", LOSSES)
def test_it_finds_the_fit_of_calibrate(loss, noisy, market):
    found = jp.fit_parameters(noisy, market, START, loss=loss)
    fit = jp.calibrate(noisy, market, jp.Heston, loss=loss)
    assert (found.status, found.left_out) == (jp.Status.OK, 0)
    np.testing.assert_allclose(values(found.model), values(fit.model), rtol=5e-3)


@pytest.mark.parametrize("loss", ["price", "absolute", "vol", "spread"])
def test_the_loss_is_in_the_quotes_own_units(loss, noisy, market):
    found = jp.fit_parameters(noisy, market, START, loss=loss)
    prices = jp.price(noisy.option, market, found.model)
    vols = [jp.implied_vol(x, noisy.option, market).vol for x in (prices, noisy.mid)]
    error, rounding = prices - noisy.mid, 2e-5 * 100
    terms = {
        "price": error**2,
        "absolute": np.hypot(error, rounding) - rounding,
        "vol": (vols[0] - vols[1]) ** 2,
        "spread": (2 * error / (noisy.ask - noisy.bid)) ** 2,
    }
    np.testing.assert_allclose(found.loss, terms[loss].sum(), rtol=1e-6)


def test_a_start_with_no_vega_is_not_taken_for_a_minimum(option, market):
    quotes = jp.Quotes(option, jp.price(option, market, jp.BlackScholes(0.3)))
    found = jp.fit_parameters(quotes, market, jp.BlackScholes(1e-4))
    np.testing.assert_allclose(found.model.vol, 0.3, rtol=1e-6)


class Withholding(jp.ClosedForm):
    def solve(self, option, market, model, key):
        value = super().solve(option, market, model, key).value
        return jp.Solution(value, jnp.where(model.vol + 0 * value > 0.3, 2, 0).astype(jnp.int32))


@pytest.mark.slow
def test_a_minimum_where_the_method_gives_no_price(option, market, monkeypatch):
    quotes = jp.Quotes(option, jp.price(option, market, jp.BlackScholes(0.4)))
    found = jp.fit_parameters(quotes, market, jp.BlackScholes(0.2), Withholding())
    assert found.status == jp.Status.NOT_CONVERGED
    assert "gives no price" in jp.calibrate(quotes, market, jp.BlackScholes, Withholding()).message

    monkeypatch.setattr(fitting, "unchecked", lambda method, model: jp.ClosedForm())
    fit = jp.calibrate(quotes, market, jp.BlackScholes, Withholding())
    assert fit.parameters["vol"] == pytest.approx(0.4)
    assert "jp.price withholds those" in fit.warnings[0]


def test_max_steps_counts_every_step(noisy, market):
    steps = int(jp.fit_parameters(noisy, market, START).steps)
    enough, short = (jp.fit_parameters(noisy, market, START, max_steps=n) for n in (steps, 2))
    assert (enough.status, short.status, short.steps) == (0, jp.Status.NOT_CONVERGED, 2)
    assert np.isnan([short.loss, *values(short.model)]).all()


@pytest.mark.slow
def test_a_failed_fit_in_a_batch_leaves_the_others_as_they_are(option, exact, noisy, market, truth):
    padded, negative = np.where(np.arange(40) % 3, exact, np.nan), np.where(exact > 5, -1.0, exact)
    mids = [noisy.mid, padded, negative, np.full(40, np.nan), exact, exact]
    starts = [START] * 4 + [jp.Heston(np.array(-1.0), 1.0, 0.1, 0.5, -0.3), START]
    markets = stacked(*[market] * 5, jp.Market(np.array(np.nan), 0.04, 0.01))
    quotes = stacked(*(jp.Quotes(option, mid) for mid in mids))
    found = jax.jit(jax.vmap(jp.fit_parameters))(quotes, markets, stacked(*starts))
    assert found.status.tolist() == [0, 0, 0] + [jp.Status.INVALID_INPUT] * 3
    assert found.left_out.tolist() == [0, 0, np.sum(exact > 5), 0, 0, 40]
    alone = jp.fit_parameters(jp.Quotes(option, noisy.mid), market, START)
    np.testing.assert_allclose(values(found.model)[0], values(alone.model), rtol=1e-6)
    np.testing.assert_allclose(values(found.model)[1:3], [list(truth.values())] * 2, rtol=1e-4)
    assert np.isnan(values(found.model)[3:]).all()


@pytest.mark.slow
def test_constraints_and_optax_under_jit(noisy, market):
    settings = {"bounds": {"kappa": (None, 1.5)}, "fixed": {"rho": -0.5}, "feller": True}
    fit = functools.partial(jp.fit_parameters, optimizer=optax.adam(0.05), **settings)
    found = jax.jit(fit)(noisy, market, START)
    _, kappa, theta, xi, rho = values(found.model)
    assert (rho, kappa <= 1.5, xi**2 <= 2 * kappa * theta) == (-0.5, True, True)
    best = jp.fit_parameters(noisy, market, START, **settings)
    np.testing.assert_allclose(found.loss, best.loss, rtol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["price", "vol"])
def test_derivatives_in_the_market_agree_with_fitting_again(loss, noisy, market):
    def fitted(spot, rate):
        moved = jp.Market(spot, rate, market.dividend_yield)
        found = jp.fit_parameters(noisy, moved, START, loss=loss, tolerance=1e-12)
        return jnp.stack([*jax.tree.leaves(found.model), found.loss])

    point = np.array([100.0, 0.04])
    differences = [(fitted(*point + h) - fitted(*point - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(jax.jacrev(fitted, (0, 1))(*point), differences, 2e-3, 1e-6)


@pytest.mark.slow
def test_american_gradient_over_days_ignores_a_failed_day():
    def vol(mid, rate):
        quotes, market = jp.Quotes(PUTS, mid), jp.Market(100.0, rate)
        return jp.fit_parameters(quotes, market, jp.BlackScholes(0.5), tolerance=1e-12).model.vol

    def total(mids, rate):
        return jnp.nansum(jax.vmap(vol, (0, None))(mids, rate))

    smile = jp.BlackScholes(0.3 - 0.3 * np.log(PUTS.strike / 100))
    mid = np.asarray(jp.price(PUTS, jp.Market(100.0, 0.08), smile))
    in_mids, in_rate = jax.grad(total, (0, 1))(np.stack([mid, mid * np.nan]), 0.08)
    move = 1e-3 * np.random.default_rng(0).normal(size=mid.shape)
    along = (vol(mid + move, 0.08) - vol(mid - move, 0.08)) / 2
    np.testing.assert_allclose(np.sum(in_mids[0] * move), along, rtol=2e-3)
    np.testing.assert_allclose(in_rate, (vol(mid, 0.0801) - vol(mid, 0.0799)) / 2e-4, rtol=2e-3)
    assert not in_mids[1].any()


@pytest.mark.slow
def test_lowers_for_accelerators_in_float32(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with jax.enable_x64(False):
        puts = jp.American("put", np.linspace(85.0, 120.0, 8), 1.0)
        inputs = jp.Quotes(puts, np.ones(8)), jp.Market(100.0, 0.05), jp.Merton(0.2, 1, -0.1, 0.2)
        traced = jax.jit(jax.vmap(jp.fit_parameters)).trace(*stacked(inputs, inputs))
        text = traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert "callback" not in text
    assert "f64" not in text


TWO_DEVICES = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
import jaxprice as jp

puts, market = jp.European("put", np.linspace(80.0, 120.0, 9), 1.0), jp.Market(100.0, 0.05)
vols = np.linspace(0.1, 0.6, 6)
mids = np.asarray(jp.price(puts, market, jp.BlackScholes(vols[:, None])))
def vol(mid):
    return jp.fit_parameters(jp.Quotes(puts, mid), market, jp.BlackScholes(0.3)).model.vol
fit = jax.jit(jax.vmap(vol))

whole = np.asarray(fit(mids))
assert whole.dtype == np.float32
np.testing.assert_allclose(whole, vols, atol=1e-5)
mesh = jax.make_mesh((2,), ("days",))
split = fit(jax.device_put(mids, jax.NamedSharding(mesh, jax.P("days"))))
assert [shard.data.shape for shard in split.addressable_shards] == [(3,), (3,)]
np.testing.assert_array_equal(split, whole)
with jax.set_mesh(mesh):
    assert "manual_computation" in fit.lower(mids[:5]).as_text()
    np.testing.assert_array_equal(fit(mids[:5]), whole[:5])
"""


@pytest.mark.slow
def test_two_devices_give_the_fits_of_one():
    assert subprocess.run([sys.executable, "-c", TWO_DEVICES], check=False).returncode == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": jp.Heston}, "start must be a model"),
        ({"start": jp.BlackScholes(np.array([0.1, 0.2]))}, "jax.vmap"),
        ({"quotes": [1.0]}, "must be jp.Quotes"),
        ({"quotes": jp.Quotes(PUTS, 1.0), "loss": "spread"}, "needs bids and asks"),
        ({"max_steps": 0}, "max_steps must be"),
        ({"method": jp.MonteCarlo()}, "key="),
    ],
)
def test_mistakes_are_named(changes, message, noisy, market):
    with pytest.raises(jp.InputError, match=message):
        jp.fit_parameters(**{"quotes": noisy, "market": market, "start": START} | changes)
