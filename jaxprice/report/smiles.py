"""A chain's quotes and each fit's prices as volatilities: what the plots of a chain draw."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Self

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxprice.calibration import Fit, Score
from jaxprice.data import Chain
from jaxprice.errors import InputError
from jaxprice.fields import batch_shape
from jaxprice.market import Market
from jaxprice.numerics.blocks import in_blocks
from jaxprice.quotes import Quotes
from jaxprice.report.quote_vols import quote_vols

Fits = Fit | Sequence[Fit] | Mapping[str, Fit]


@dataclasses.dataclass(frozen=True)
class Smiles:
    """Quotes in a table, beside the scores of the fits that succeeded.

    Attributes:
        table: A row per quote, indexed by its position in the quotes, in order of maturity and
            strike. `shown` marks one quote per strike: out of the money where there is one.
        scores: Each fit's prices and volatilities for these quotes, by its name.
    """

    table: pd.DataFrame
    scores: dict[str, Score]

    @classmethod
    def of(
        cls, source: Chain | Quotes, fits: Fits, market: Market | None, key: Array | None
    ) -> Self:
        """Imply the volatilities of the quotes, and price them under each fit."""
        named = by_name(fits)
        quotes, market = quotes_and_market(source, market, named)
        table = tabulate(source, quotes, market)
        table = table.assign(**quote_vols(quotes, market)[0])
        table["moneyness"] = np.log(table["strike"] / table["forward"])
        in_the_money = table["kind"] * table["moneyness"] < 0
        table = table.assign(rank=2 * table["iv"].isna() + in_the_money)
        table = table.sort_values(["maturity", "strike", "rank"])
        table["shown"] = ~table.duplicated(["maturity", "strike"]) & table["iv"].notna()
        if not table["shown"].any():
            raise InputError("No quote has an implied volatility, so there is nothing to plot.")
        return cls(
            table, {name: fit.score(quotes, key=key) for name, fit in named.items() if fit.ok}
        )

    def model_vol(self, name: str, rows: pd.DataFrame) -> np.ndarray:
        """A fit's volatilities for some rows of the table."""
        return np.asarray(self.scores[name].vol)[rows.index]

    def by_expiry(self) -> list[pd.DataFrame]:
        """The shown quotes of each expiry."""
        return [rows for _, rows in self.table[self.table["shown"]].groupby("maturity")]


def by_name(fits: Fits) -> dict[str, Fit]:
    """Fits under the names given, or under their models', numbered where those repeat."""
    listed = list(fits.values()) if isinstance(fits, Mapping) else fits
    listed = listed if isinstance(listed, Sequence) else [listed]
    if not all(isinstance(fit, Fit) for fit in listed):
        raise InputError("fits must be what calibrate returns, or a list or dict of those.")
    if isinstance(fits, Mapping):
        return dict(fits)
    names = [fit.name for fit in listed]
    return {
        name if names.count(name) == 1 else f"{name} {names[: index + 1].count(name)}": fit
        for index, (name, fit) in enumerate(zip(names, listed, strict=True))
    }


def quotes_and_market(
    source: Chain | Quotes, market: Market | None, fits: Mapping[str, Fit]
) -> tuple[Quotes, Market]:
    """The quotes as a flat list, and the market given, else the first fit's, else the chain's."""
    if not isinstance(source, Chain | Quotes):
        raise InputError(f"chain must be a Chain or Quotes, not {type(source).__name__}.")
    markets = [market, *(fit.market for fit in fits.values()), getattr(source, "market", None)]
    market = next((found for found in markets if found is not None), None)
    if market is None:
        raise InputError("Quotes hold no market: pass market= or a fit.")
    if batch_shape(market) != ():
        raise InputError("A chain has one market, so its spot and rates cannot be arrays.")
    quotes = source.quotes if isinstance(source, Chain) else source
    shape = batch_shape(quotes)
    return jax.tree.map(lambda x: np.broadcast_to(x, shape).ravel(), quotes), market


def tabulate(source: Chain | Quotes, quotes: Quotes, market: Market) -> pd.DataFrame:
    """Each quote with its forward, its discount factor and a name for its expiry."""
    option = quotes.option
    columns = {"kind": option.kind, "strike": option.strike, "maturity": option.maturity}
    columns |= {"mid": quotes.mid, "bid": quotes.bid, "ask": quotes.ask}
    table = pd.DataFrame({name: np.nan if x is None else x for name, x in columns.items()})
    table["forward"], table["discount"], _ = carry(market, table["maturity"].to_numpy())
    table["expiry"] = [f"{years:.3g} years" for years in table["maturity"]]
    if isinstance(source, Chain):
        rows = source.table.iloc[source.rows].reset_index(drop=True)
        days = (rows["expiry"] - rows["quote_date"]).dt.days.map("{:.0f}".format)
        dated = rows["expiry"].dt.strftime("%Y-%m-%d") + " · " + days + " d"
        table["expiry"] = dated.fillna(table["expiry"])
    return table


def carry(market: Market, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The forward, the discount factor and the accumulated yield at each time."""
    return in_blocks(lambda block: _carry(market, block), times, size=512)


@jax.jit
def _carry(market: Market, times: Array) -> tuple[Array, Array, Array]:
    return market.forward(times), market.discount(times), market.yield_integral(times)
