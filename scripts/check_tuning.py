"""What the cap on Ju and Zhong's correction does to the error."""

from unittest import mock

import jax
import numpy as np
import pandas as pd

import jaxprice as jp
from jaxprice.methods.approximations import quadratic
from tests.reference import market_of, model_of, option_of, table


def ju_zhong_errors() -> pd.DataFrame:
    """The errors on QuantLib's 2,000 prices, by how near the correction may come to its pole."""
    rows, found = table("american_black_scholes"), {}
    for share in (0.3, 0.5, 0.7, 0.9, 0.99):
        jax.clear_caches()
        with mock.patch.object(quadratic, "_NEAREST_POLE", share):
            prices = jp.price(option_of(rows), market_of(rows), model_of(rows), jp.JuZhong())
        errors = np.asarray(prices) - rows["value"]
        found[share] = {"RMSE": np.sqrt(np.mean(errors**2)), "largest": abs(errors).max()}
    return pd.DataFrame(found).T


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(ju_zhong_errors().round(4))


if __name__ == "__main__":
    main()
