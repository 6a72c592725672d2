"""Calibrate a year of daily chains in one call, with `fit_parameters` under `jit` and `vmap`.

The chains are made up: index puts under Heston, with a wandering variance and half a cent of noise.
Change `European` to `American` for a stock's, and allow a few minutes.
"""

import jax
import numpy as np

import jaxprice as jp

jax.config.update("jax_enable_x64", True)

DAYS, MATURITIES = 250, np.array([[0.1], [0.25], [0.5], [1.0]])
random = np.random.default_rng(0)
vols = 0.2 * np.exp(np.cumsum(0.02 * random.normal(size=DAYS)))
spots = 100 * np.exp(np.cumsum(vols / np.sqrt(252) * random.normal(size=DAYS)))
markets = jp.Market(spots, rate=np.linspace(0.03, 0.05, DAYS), dividend_yield=np.full(DAYS, 0.01))


def quote(market, vol, noise):
    puts = jp.European("put", market.spot * np.linspace(0.85, 1.1, 12), MATURITIES)
    truth = jp.Heston(v0=vol**2, kappa=3.0, theta=0.05, xi=0.8, rho=-0.7)
    return jp.Quotes(puts, jp.price(puts, market, truth) + noise)


noise = random.uniform(-0.005, 0.005, (DAYS, 4, 12))
# Days list different numbers of options, so NaN fills the gaps.
noise[random.random(noise.shape) < 0.1] = np.nan
quotes = jax.vmap(quote)(markets, vols, noise)

start = jp.Heston(v0=0.1, kappa=1.0, theta=0.1, xi=0.5, rho=-0.3)
fits = jax.jit(jax.vmap(jp.fit_parameters, in_axes=(0, 0, None)))(quotes, markets, start)

print(fits.to_frame().describe().loc[["min", "50%", "max"]].round(4).to_string())
print(f"{np.sum(fits.status == jp.Status.OK)} of {DAYS} days converged.")
print(f"Largest error in volatility: {np.max(np.abs(np.sqrt(fits.model.v0) - vols)):.4f}")
