"""The usable quotes of a chain as a flat table, and a count of those left out."""

import copy
import math
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jaxprice._runtime.blocks import in_blocks, rows_of
from jaxprice.calibration.flat_quotes import FlatQuotes, faults, flattened, has_vols
from jaxprice.dispatch import check_arguments, choose_method
from jaxprice.errors import InputError
from jaxprice.fields import batch_shape
from jaxprice.implied import implied_vol
from jaxprice.market import Market
from jaxprice.market.padding import padded
from jaxprice.methods.base import AbstractMethod
from jaxprice.models import AbstractModel
from jaxprice.quotes import Quotes
from jaxprice.status import Status


class QuoteTable:
    """Quotes and their market, one row a quote, in NumPy.

    Attributes:
        shape: The shape that the quotes came in.
        rows: Where in that shape, flattened, the quotes that are kept lie.
        left_out: How many were left out, by reason.
        method: The method that the caller named, if any.
        chosen: The method that prices the quotes: the named one, or else the default.
        quoted_vol: The implied volatility of each mid, or NaN.
        vol_status: The `Status` of each of those.
    """

    quotes: Any
    market: Market

    def __init__(
        self,
        quotes: Quotes,
        market: Market,
        model: AbstractModel,
        method: AbstractMethod | None,
        key: Array | None,
        *,
        with_vols: bool = True,
    ) -> None:
        if not isinstance(quotes, Quotes):
            raise InputError(f"quotes must be jp.Quotes(option, mid), not {quotes!r}.")
        check_arguments(quotes.option, market, model, method)
        self.method, self.key = method, key
        self.chosen = choose_method(quotes.option, market, model, method, key)
        self.shape = batch_shape((quotes, market))
        self.quotes, self.market = flattened(quotes, market, np)
        self.rows = np.arange(self.quotes.mid.size)
        self.left_out: dict[str, int] = {}
        self.quoted_vol = np.full(self.size, np.nan)
        self.vol_status = np.zeros(self.size, int)

        self.leave_out_each(faults(self.quotes, self.market))
        if self.size:
            self.market = jax.device_get(padded(self.market))
        if self.size and self.has_vols and with_vols:
            contracts = (self.quotes.option, self.market)
            found = jax.device_get(implied_vol(self.quotes.mid, *contracts))
            self.quoted_vol, self.vol_status = found.vol.astype(float), found.status
            self.leave_out(self.vol_status == Status.ABOVE_BOUND, "priced above any volatility")

    def for_model(self, model: AbstractModel) -> Self:
        """A copy to price under another model. Its volatilities need not be implied again."""
        other = copy.copy(self)
        other.left_out = dict(self.left_out)
        other.chosen = choose_method(self.quotes.option, self.market, model, self.method, self.key)
        return other

    @property
    def size(self) -> int:
        return self.rows.size

    @property
    def maturity(self) -> np.ndarray:
        return np.asarray(self.quotes.option.maturity, float)

    @property
    def has_vols(self) -> bool:
        return has_vols(self.quotes.option, self.market)

    @property
    def flat(self) -> FlatQuotes:
        """The quotes that are kept, as a fit takes them."""
        vols, used = self.quoted_vol.astype(self.quotes.mid.dtype), np.ones(self.size, bool)
        return FlatQuotes(self.quotes, self.market, vols, used, self.method, self.key)

    @property
    def has_spread(self) -> np.ndarray:
        """Which quotes have a bid and an ask. A row with only a mid holds NaN for them."""
        if self.quotes.bid is None:
            return np.zeros(self.size, bool)
        return np.isfinite(self.quotes.bid) & np.isfinite(self.quotes.ask)

    def leave_out(self, flags: np.ndarray, reason: str) -> None:
        """Drop the quotes that are flagged, and count them under `reason`."""
        if flags.any():
            self.left_out[reason] = self.left_out.get(reason, 0) + int(flags.sum())
            self.drop(flags)

    def leave_out_each(self, reasons: dict[str, np.ndarray]) -> None:
        """`leave_out` for several reasons. A quote counts under the first that it meets."""
        kept = np.ones(self.size, bool)
        for reason, flags in reasons.items():
            self.leave_out(flags[kept], reason)
            kept &= ~flags

    def drop(self, flags: np.ndarray) -> None:
        """Drop the quotes that are flagged, without counting them."""
        kept = (self.quotes, self.market, self.rows, self.quoted_vol, self.vol_status)
        self.quotes, self.market, self.rows, self.quoted_vol, self.vol_status = rows_of(
            kept, ~flags
        )

    def warnings(self) -> list[str]:
        """A sentence on the quotes that were left out, if any."""
        reasons = ", ".join(f"{count} {reason}" for reason, count in self.left_out.items())
        count, total = sum(self.left_out.values()), math.prod(self.shape)
        return [f"Left out {count} of {total} quotes: {reasons}."] if reasons else []

    def spreads_outside(self, prices: np.ndarray) -> np.ndarray:
        """How many spreads each price lies beyond its bid or ask: 0 inside, or with no spread."""
        if self.quotes.bid is None:
            return np.zeros(self.size)
        bid, ask = self.quotes.bid, self.quotes.ask
        beyond = np.maximum(bid - prices, prices - ask) / np.where(ask > bid, ask - bid, np.nan)
        return np.where(beyond > 0, beyond, 0.0)

    def in_place(self, values: np.ndarray) -> np.ndarray:
        """One value per kept quote, in the quotes' own shape, with NaN for the rest."""
        whole = np.full(self.shape, np.nan)
        np.put(whole, self.rows, values)
        return whole

    def forwards(self) -> tuple[np.ndarray, np.ndarray]:
        """The forward and the discount factor to each quote's maturity."""
        found = in_blocks(_forward_and_discount, self.market, self.quotes.option.maturity, size=256)
        return found[0].astype(float), found[1].astype(float)

    def prices(self, model: Any, wanted: np.ndarray) -> np.ndarray:
        """What `jp.price` gives for the `wanted` quotes, and NaN for the others."""
        return self.flat.only(wanted).prices(model).astype(float)

    def vols(self, prices: np.ndarray, model: AbstractModel | None) -> np.ndarray:
        """The implied volatilities of `model`'s prices, and NaN where there is none."""
        return self.flat.vols(prices.astype(self.quotes.mid.dtype), model).astype(float)


@jax.jit
def _forward_and_discount(market: Market, maturity: Array) -> tuple[Array, Array]:
    return market.forward(maturity), market.discount(maturity)
