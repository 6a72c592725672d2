"""Sell an American put and hedge it on simulated paths, until the holder exercises."""

import jax
import jax.numpy as jnp

import jaxprice as jp

jax.config.update("jax_enable_x64", True)

strike, maturity, rate, days = 100.0, 0.5, 0.05, 126
market, model = jp.Market(spot=100.0, rate=rate), jp.BlackScholes(vol=0.25)
times = jnp.linspace(0.0, maturity, days + 1)
spots = jp.simulate(market, model, times, 2_000, key=jax.random.key(0)).spot

# One call prices the put on every day of every path.
greeks = jp.greeks(jp.American("put", strike, maturity - times), jp.Market(spots, rate), model)
exercised = (spots < strike) & (greeks.price <= strike - spots)
alive = jnp.cumsum(exercised, axis=1)[:, :-1] == 0

discount = market.discount(times)
option_gains, spot_gains = jnp.diff(discount * greeks.price), jnp.diff(discount * spots)
print(f"Premium: {greeks.price[0, 0]:.3f}")
for name, every in (("weekly", 5), ("daily", 1)):
    held = greeks.delta[:, jnp.arange(days) // every * every]
    profit = jnp.sum(alive * (held * spot_gains - option_gains), axis=1)
    print(f"Hedged {name}: profit {profit.mean():+.3f}, standard deviation {profit.std():.3f}")
print(f"Unhedged: standard deviation {jnp.sum(alive * option_gains, axis=1).std():.3f}")
