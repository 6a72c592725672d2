"""The implied volatilities of mids, bids and asks."""

from collections.abc import Callable

import numpy as np
from jax import Array

from jaxprice.implied import implied_vol
from jaxprice.market import Market
from jaxprice.methods.base import AbstractMethod
from jaxprice.numerics.blocks import in_blocks, rows_of
from jaxprice.quotes import Quotes

# One size for every chain, so that one compilation serves them all. It is large because the
# searches of a block queue for the method's lanes, and a short queue leaves most of them idle.
_BLOCK = 2048


def quote_vols(
    quotes: Quotes,
    market: Market,
    method: AbstractMethod | None = None,
    key: Array | None = None,
    progress: Callable[[float], None] = lambda share: None,
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The columns `iv`, `iv_bid` and `iv_ask` of a list of quotes, and the status of each mid."""
    sides = [quotes.mid] if quotes.bid is None else [quotes.mid, quotes.bid, quotes.ask]
    prices = np.stack(sides, axis=1).ravel()
    size = 1 if method is not None and method.needs_key else _BLOCK
    # A NaN fills the last block at no cost, since no search starts for it.
    filled = np.pad(prices, (0, -len(prices) % size), constant_values=np.nan)
    found = in_blocks(
        lambda price, option: implied_vol(price, option, market, method, key=key),
        filled,
        rows_of(quotes.option, np.minimum(np.arange(len(filled)), len(prices) - 1) // len(sides)),
        size=size,
        progress=progress,
    )
    vols = np.full((3, len(quotes.mid)), np.nan)
    vols[: len(sides)] = found.vol[: len(prices)].reshape(-1, len(sides)).T
    columns = dict(zip(("iv", "iv_bid", "iv_ask"), vols, strict=True))
    return columns, found.status[: len(prices) : len(sides)]
