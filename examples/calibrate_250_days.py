"""Calibrate a year of daily chains in one call, with `fit_parameters` under `jit` and `vmap`.

The chains are made up: Merton's model with a wandering volatility, and half a cent of noise.
"""

import jax
import numpy as np

import jaxprice as jp

jax.config.update("jax_enable_x64", True)

DAYS = 250
random = np.random.default_rng(0)
vols = 0.2 * np.exp(np.cumsum(0.02 * random.normal(size=DAYS)))
spots = 100 * np.exp(np.cumsum(vols / np.sqrt(252) * random.normal(size=DAYS)))
markets = jp.Market(spots, rate=np.linspace(0.03, 0.05, DAYS), dividend_yield=np.zeros(DAYS))


def quote(market, vol, noise):
    puts = jp.American("put", market.spot * np.linspace(0.7, 1.1, 12), np.array([[0.25], [1.0]]))
    return jp.Quotes(puts, jp.price(puts, market, jp.Merton(vol, 0.5, -0.2, 0.15)) + noise)


noise = random.uniform(-0.005, 0.005, (DAYS, 2, 12))
# Days list different numbers of options. NaN fills the gaps, and costs nothing.
noise[random.random(noise.shape) < 0.1] = np.nan
quotes = jax.vmap(quote)(markets, vols, noise)

start = jp.Merton(vol=0.3, jump_rate=1.0, jump_mean=-0.1, jump_vol=0.1)
fit = jax.jit(jax.vmap(lambda day, market: jp.fit_parameters(day, market, start, tolerance=1e-2)))
fits = fit(quotes, markets)

print(fits.to_frame().describe().loc[["min", "50%", "max"]].round(4).to_string())
print(f"{np.sum(fits.status == jp.Status.OK)} of {DAYS} days converged.")
print(f"Largest error in volatility: {np.max(np.abs(fits.model.vol - vols)):.4f}")
