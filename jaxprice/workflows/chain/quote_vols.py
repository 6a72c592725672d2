"""The implied volatilities of mids, bids and asks, and the Greeks at those of the mids.

Each quote takes the cheapest way that is accurate for it:

1. With no dividend before expiry: Black's formula or, with early exercise, the integral equation.
2. With small dividends and no early exercise: Black's formula, corrected for them.
3. Otherwise, or where those have doubts: Newton steps on a coarse grid, and then one solve on
   a finer one. That solve gives the Greeks, the last step, and through Black's formula the
   volatilities of the bid and the ask. Only a wide spread needs more steps on the coarse grid.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxprice._runtime.blocks import in_blocks, rows_of
from jaxprice.carry.curves import HostCurve
from jaxprice.contracts import American, European, Option
from jaxprice.dispatch import choose_method
from jaxprice.fields import batch_shape, replace
from jaxprice.market import CashDividends, Market
from jaxprice.market.padding import padded, padded_alike
from jaxprice.methods.base import AbstractMethod
from jaxprice.methods.finite_difference import FiniteDifference
from jaxprice.models import BlackScholes
from jaxprice.quotes import Quotes
from jaxprice.status import Status
from jaxprice.workflows.chain import programs
from jaxprice.workflows.chain.programs import GREEKS, SEARCH_BLOCK, Found
from jaxprice.workflows.chain.shortcuts import AbstractShortcut, NoDividends, SmallDividends

VOLS = ("iv", "iv_bid", "iv_ask")
Columns = dict[str, np.ndarray]

_COARSE, _FINE = FiniteDifference(space_steps=32), FiniteDifference(space_steps=72)
# The share of its time value by which a search's last price may miss. One more step then follows.
# These and the grids were tuned on the real chains of `benchmarks/chains.py`.
_EXACT_SLACK, _COARSE_SLACK, _FINE_SLACK = 5e-5, 0.1, 2e-3
# A bid or an ask is searched for if Black's formula would miss it by this share of the spot.
_SIDE_ERROR = 5e-5
_GREEKS_BLOCK = 256


def quote_vols(
    quotes: Quotes,
    market: Market,
    method: AbstractMethod | None,
    key: Array | None,
    progress: Callable[[float], None],
) -> Columns:
    """The columns `VOLS` and `GREEKS` of a list of quotes, and the `status` of each mid."""
    quotes, market = jax.device_get((quotes, market))
    option: Any = quotes.option
    size = len(quotes.mid)
    sides = [np.full(size, np.nan)] * 2 if quotes.bid is None else [quotes.bid, quotes.ask]
    prices = np.stack([quotes.mid, *sides])
    if method is not None or market.has_stochastic_rate:
        choose_method(option, market, BlackScholes(1.0), method, key)
        return _by_one_method(prices, option, padded(market), method, key, progress)[0]

    columns = {name: np.full(size, np.nan) for name in (*VOLS, *GREEKS)}
    columns["status"] = np.zeros(size, int)

    def fill(rows: np.ndarray, found: Columns) -> None:
        for name, values in found.items():
            columns[name][rows] = values

    market = padded_alike(market)
    needs_grid = _needs_grid(option, market)
    is_american = isinstance(option, American)
    plain = market if not is_american and not market.has_cash_dividends else None
    ways: list[tuple[np.ndarray, AbstractShortcut | None, Market]] = [
        (
            ~needs_grid,
            NoDividends() if is_american else None,
            plain or replace(market, dividends=None),
        )
    ]
    if market.has_cash_dividends:
        may_be_held = _may_be_held(option, market) if is_american else True
        ways.append((needs_grid & may_be_held, SmallDividends(), market))
    for done, (chosen, shortcut, its_market) in enumerate(ways):
        if len(rows := np.flatnonzero(chosen)):
            inputs = rows_of((option, its_market), rows)
            found, doubted = _by_one_method(
                prices[:, rows], *inputs, shortcut, None, lambda _: None
            )
            fill(rows, found)
            needs_grid[rows] = doubted & (shortcut is not None)
        progress(0.1 * (done + 1))
    if len(rows := np.flatnonzero(needs_grid)):
        # The contracts of a tile wait for the one with the most steps, and calls need the fewest.
        rows = rows[np.lexsort((option.strike[rows], option.maturity[rows], option.kind[rows]))]
        if not market.has_dividends:
            market = padded(replace(market, dividends=CashDividends([0.0], [0.0])))
        found = _on_grids(
            prices[:, rows],
            *rows_of((option, market), rows),
            lambda done: progress(0.2 + 0.8 * done),
        )
        fill(rows, found)
    return columns


def _needs_grid(option: Option, market: Market) -> np.ndarray:
    """Where a dividend that has no closed form falls before expiry."""
    if not market.has_dividends or (isinstance(option, European) and not market.has_cash_dividends):
        return np.zeros(batch_shape(option), bool)
    times, drops = jax.tree.leaves(market.dividends)
    return ((times > 0) & (times <= option.maturity[:, None]) & (drops > 0)).any(axis=-1)


def _may_be_held(option: Any, market: Any) -> np.ndarray:
    """The calls whose strike earns more after each dividend than it pays, with no yield."""
    if batch_shape(market):
        return option.kind > 0
    rate, (times, amounts) = HostCurve.of(market.rate), jax.tree.leaves(market.dividends)
    end = option.maturity[:, None]
    interest = option.strike[:, None] * np.expm1(rate(end) - rate(times))
    is_small = ((amounts <= interest) | (times <= 0) | (times > end)).all(axis=1)
    return (
        (option.kind > 0) & is_small & (HostCurve.of(market.dividend_yield)(option.maturity) <= 0)
    )


def _by_one_method(
    prices: np.ndarray,
    option: Option,
    market: Market,
    method: AbstractMethod | None,
    key: Array | None,
    progress: Callable[[float], None],
) -> tuple[Columns, np.ndarray]:
    """The columns, and the quotes for which the method failed or has doubts."""
    is_simulated = method is not None and method.needs_key

    def search(price: Array, option: Option, market: Market) -> Found:
        if not isinstance(method, AbstractShortcut):
            return programs.exact_vols(price, option, market, method, key)
        slack = np.asarray(_EXACT_SLACK, price.dtype)
        return programs.near_vols(price, np.full_like(price, np.nan), option, market, method, slack)

    quote = np.tile(np.arange(prices.shape[1]), len(prices))
    found = _searched(
        search,
        prices.ravel(),
        *rows_of((option, market), quote),
        size=1 if is_simulated else SEARCH_BLOCK,
        progress=lambda done: progress(0.8 * done),
    )
    vols, status, was_searched = (x.reshape(prices.shape) for x in found)
    doubted = (was_searched & (status != Status.OK)).any(axis=0)
    columns = dict(zip(VOLS, vols, strict=True)) | {"status": status[0]}
    columns |= {name: np.full(len(doubted), np.nan) for name in GREEKS}

    # Where only the ask has a volatility, the method's doubts there still count.
    vol = np.where(np.isnan(vols[0]), vols[2], vols[0])
    if len(rows := np.flatnonzero(~np.isnan(vol))):
        greeks = in_blocks(
            lambda *block: programs.exact_greeks(*block, method, key),
            *rows_of((option, vol, market), rows),
            size=1 if is_simulated else _GREEKS_BLOCK,
            progress=lambda done: progress(0.8 + 0.2 * done),
        )
        doubted[rows] |= greeks["status"] != Status.OK
        for name in GREEKS:
            columns[name][rows] = np.where(status[0, rows] == Status.OK, greeks[name], np.nan)
    return columns, doubted


def _on_grids(
    prices: np.ndarray, option: Option, market: Market, progress: Callable[[float], None]
) -> Columns:
    def coarse(price: Array, start: Array, option: Option, market: Market) -> Found:
        slack = np.asarray(_COARSE_SLACK, price.dtype)
        return programs.near_vols(price, start, option, market, _COARSE, slack)

    def fine(mid: Array, sides: tuple[Array, Array], *rest: Any) -> programs.Refined:
        return programs.refined((mid, *sides), *rest, _FINE, np.asarray(_FINE_SLACK, mid.dtype))

    def on_both(
        mid: np.ndarray, sides: np.ndarray, *terms: Any, progress: Callable[[float], None]
    ) -> tuple[np.ndarray, programs.Refined]:
        unknown = np.full_like(mid, np.nan)
        start = _searched(coarse, mid, unknown, *terms, progress=lambda x: progress(x / 4)).vol
        rest = tuple(sides), start, *terms
        return start, _searched(fine, mid, *rest, progress=lambda x: progress(0.25 + 0.7 * x))

    mid, sides = prices[0], prices[1:]
    start, last = on_both(mid, sides, option, market, progress=progress)
    vol, is_ok = last.found.vol, last.found.status == Status.OK

    # The coarse grid's error at the mid, as a share of the time value, holds for the sides too.
    with np.errstate(all="ignore"):
        excess = np.nan_to_num(last.greeks["vega"] * (vol - start) / (mid - last.floor))
    targets = sides + (sides - last.floor) * np.clip(excess, -0.5, 0.5)
    has_time_value = (sides > last.floor) & ~last.dips
    guesses = np.where(is_ok & has_time_value, last.sides.T, np.nan)
    is_wide = ~((_SIDE_ERROR * market.spot > last.errors.T) & (guesses > 0))
    quote, side = np.nonzero((is_wide & has_time_value).T)
    if len(quote):
        arguments = (targets[side, quote], guesses[side, quote], *rows_of((option, market), quote))
        guesses[side, quote] = _searched(coarse, *arguments).vol

    # Where the price may fall as volatility rises, the mid says nothing of the sides.
    quote, side = np.nonzero((last.dips & ~np.isnan(sides)).T)
    if len(quote):
        arguments = (sides[side, quote], sides[:, quote], *rows_of((option, market), quote))
        guesses[side, quote] = on_both(*arguments, progress=lambda _: None)[1].found.vol
    greeks = {name: np.where(is_ok, values, np.nan) for name, values in last.greeks.items()}
    return dict(zip(VOLS, (vol, *guesses), strict=True)) | greeks | {"status": last.found.status}


def _searched(
    function: Callable[..., Any],
    price: np.ndarray,
    *others: Any,
    size: int = SEARCH_BLOCK,
    progress: Callable[[float], None] = lambda share: None,
) -> Any:
    """`in_blocks`, with NaN for the prices that fill the last block: no search starts for those."""
    count = len(price)
    filled = np.pad(price, (0, -count % size), constant_values=np.nan)
    rest = rows_of(others, np.minimum(np.arange(len(filled)), count - 1))
    found = in_blocks(function, filled, *rest, size=size, progress=progress)
    return jax.tree.map(lambda x: x[:count], found)
