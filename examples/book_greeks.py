"""Price a book of American calls and puts, and add up its risk."""

import jax
import numpy as np

import jaxprice as jp

jax.config.update("jax_enable_x64", True)

book = jp.American(
    kind=["put", "put", "call", "call"],
    strike=[90.0, 100.0, 105.0, 120.0],
    maturity=[0.25, 1.0, 0.5, 1.0],
)
shares = 100 * np.array([-20, 10, 15, -30])
market = jp.Market(spot=100.0, rate=0.045, dividends=jp.CashDividends([0.2, 0.7], [1.1, 1.1]))
model = jp.BlackScholes(vol=[0.31, 0.27, 0.26, 0.24])

greeks = jp.greeks(book, market, model).to_frame()
columns = ["price", "delta", "gamma", "theta", "vega", "rho"]
print(greeks[[*columns, "status"]].round(4))
print("\nThe whole book:")
print((shares @ greeks[columns]).round(1).to_string())
