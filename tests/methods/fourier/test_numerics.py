"""The numerical parts that work on characteristic functions."""

import jax
import numpy as np
import pytest
from scipy import special

import jaxprice as jp
from jaxprice.numerics.filon import spherical_bessel
from jaxprice.numerics.inversion import draw_by_inversion
from tests.methods.fourier import oracle


def test_spherical_bessel_functions_on_both_sides_of_the_switch():
    x = np.array([0.0, 1e-9, 0.3, -4.49, 4.51, -30.0, 1e6])
    errors = jax.jit(spherical_bessel)(x) - special.spherical_jn(np.arange(16), x[:, None])
    # Higher orders weight ever smaller terms of a series, and may lose as much.
    assert (abs(errors) < 1e-14 * 3.0 ** np.arange(16)).all()


@pytest.mark.parametrize("model", [jp.Merton(0.0, 0.8, -0.15, 0.2), jp.FMLS(0.15, 1.3)])
def test_draws_by_inversion_price_puts(model):
    def draw(uniform):
        return draw_by_inversion(lambda u: model.log_characteristic(u, np.ones((1, 1))), uniform)[0]

    spots = np.exp(jax.jit(draw)((np.arange(50_000) + 0.5) / 50_000))
    moneyness = np.array([0.0, 0.2, 1.0])
    puts = np.maximum(1 - spots * np.exp(moneyness)[:, None], 0).mean(-1)
    np.testing.assert_allclose(puts, oracle.time_value(model, 1.0, moneyness), atol=5e-5)
