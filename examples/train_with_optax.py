"""Train a small network for the volatility smile, through the American pricer."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import jaxprice as jp

jax.config.update("jax_enable_x64", True)

strikes = jnp.linspace(80.0, 115.0, 15)
puts, market = jp.American("put", strikes, 1.0), jp.Market(spot=100.0, rate=0.05)
moneyness = jnp.log(strikes / 100)
true_vols = 0.25 - 0.2 * moneyness + 0.6 * moneyness**2


def smile(network):
    return 0.4 * jax.nn.softplus(jax.vmap(network)(5 * moneyness))


@eqx.filter_jit
def step(network, state, quotes):
    def loss(network):
        return jnp.mean((jp.price(puts, market, jp.BlackScholes(smile(network))) - quotes) ** 2)

    value, gradient = eqx.filter_value_and_grad(loss)(network)
    updates, state = optimizer.update(gradient, state)
    return eqx.apply_updates(network, updates), state, value


quotes = jp.price(puts, market, jp.BlackScholes(true_vols))
network = eqx.nn.MLP("scalar", "scalar", 16, 1, jnp.tanh, key=jax.random.key(0))
optimizer = optax.adam(0.01)
state = optimizer.init(eqx.filter(network, eqx.is_array))
for count in range(1001):
    network, state, value = step(network, state, quotes)
    if count % 250 == 0:
        print(f"step {count:4d}: price RMSE {jnp.sqrt(value):.4f}")
print(f"Largest error in volatility: {jnp.abs(smile(network) - true_vols).max():.4f}")
