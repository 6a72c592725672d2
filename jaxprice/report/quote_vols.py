"""The implied volatilities of mids, bids and asks."""

from collections.abc import Callable

import numpy as np
from jax import Array

from jaxprice.implied import implied_vol
from jaxprice.market import Market
from jaxprice.methods.base import AbstractMethod
from jaxprice.numerics.blocks import in_blocks, take
from jaxprice.quotes import Quotes

BLOCK = 128
"""One size for every chain, so that one compilation serves them all."""


def quote_vols(
    quotes: Quotes,
    market: Market,
    method: AbstractMethod | None = None,
    key: Array | None = None,
    progress: Callable[[float], None] = lambda share: None,
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The columns `iv`, `iv_bid` and `iv_ask` of a list of quotes, and the status of each mid."""
    rows = len(quotes.mid)
    sides = [quotes.mid] if quotes.bid is None else [quotes.mid, quotes.bid, quotes.ask]
    found = in_blocks(
        lambda price, option: implied_vol(price, option, market, method, key=key),
        np.stack(sides, axis=1).ravel(),
        take(quotes.option, np.repeat(np.arange(rows), len(sides))),
        size=1 if method is not None and method.needs_key else BLOCK,
        progress=progress,
    )
    vols = np.full((3, rows), np.nan)
    vols[: len(sides)] = found.vol.reshape(rows, -1).T
    return dict(zip(("iv", "iv_bid", "iv_ask"), vols, strict=True)), found.status[:: len(sides)]
