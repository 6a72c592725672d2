"""Fit Merton's model to 54 AAPL quotes, score it on 102 others, and price a new option."""

import jax

import jaxprice as jp

jax.config.update("jax_enable_x64", True)

train = jp.read_chain(
    jp.sample_path("aapl_2022-04-08_train.csv"),
    dividends=jp.sample_path("aapl_2022-04-08_dividends.csv"),
)
fit = jp.calibrate(train.quotes, train.market, jp.Merton)
print(fit)

test = jp.read_chain(jp.sample_path("aapl_2022-04-08_test.csv"), market=fit.market)
print(f"Test quotes inside the spread: {fit.score(test.quotes).in_spread:.0%}")
print(
    "A put at 165, in 120 days:",
    jp.price(jp.American("put", 165.0, 120 / 365), fit.market, fit.model),
)
