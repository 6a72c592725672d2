"""`risk`."""

import datetime as dt
import re
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxprice.data import Chain, read_positions
from jaxprice.data.cells.dates import given_stamp
from jaxprice.data.chains.carry_inputs import CarryInputs
from jaxprice.data.chains.snapshots import Day
from jaxprice.data.files.grid import Spelling
from jaxprice.data.files.sources import Source
from jaxprice.data.notes import Notes, listing
from jaxprice.data.positions import dating, reading
from jaxprice.errors import InputError
from jaxprice.market import CashDividends, Curve, ProportionalDividends
from jaxprice.workflows.chain.programs import GREEKS
from jaxprice.workflows.commentary import Commentary, OnNote, Progress
from jaxprice.workflows.positions import columns, markets, surfaces
from jaxprice.workflows.positions.keywords import PerUnderlying, by_row, listed_dividends
from jaxprice.workflows.positions.results import Risk
from jaxprice.workflows.positions.scenarios import Moves, ScenarioGrid

_COLUMNS = (
    *("underlying", "type", "strike", "expiry", "quantity", "multiplier", "spot", "iv", "value"),
    *(*GREEKS, "status", "vol_source", "early_exercise", "price", "mark", "cash_delta"),
    *("cash_gamma", "exercise", "maturity", "account", "symbol", "line"),
)


def risk(
    positions: Source,
    chains: surfaces.Chains = (),
    *,
    date: Day | None = None,
    spot: PerUnderlying = None,
    vol: PerUnderlying = None,
    rate: float | Curve | Source | None = None,
    dividends: CashDividends | ProportionalDividends | Source | None = None,
    dividend_yield: float | str | Curve | None = None,
    spot_moves: Moves = None,
    vol_moves: Moves = None,
    days: Moves = None,
    progress: Progress = None,
    on_note: OnNote = None,
    **options: Any,
) -> Risk:
    """The value, Greeks and scenarios of a book of positions, as `jaxprice risk` gives them.

    Each option is priced by Black-Scholes, with early exercise. Its volatility comes from the
    surface of its underlying's chain, or else from its own mark, or else from `vol`, or else from
    the file's column of volatilities. It computes in float64 whatever JAX's setting.

    Args:
        positions: What `jp.read_positions` returns, or anything that it reads.
        chains: Chains, or files of them. Each also gives its underlying's rate and dividends, and
            its spot if the book has none.
        date: Today, with a time if wanted. By default the book's date, or else the chains'.
        spot: The underlying's price, or a dict of them by ticker. It replaces the book's.
        vol: The volatility of options that have neither a chain nor a mark: `0.3` or `"30%"`, or a
            dict by ticker, in which the key `None` stands for all the others.
        rate: As for `jp.read_chain`. Without it or a chain, the rate is 0.
        dividends: As for `jp.read_chain`. For several underlyings, a file needs their tickers.
        dividend_yield: A continuous yield or borrow cost, for every underlying.
        spot_moves: The scenarios' moves of every spot, as shares of it. By default from -20% to
            20%, in steps of 5%.
        vol_moves: What they add to every volatility. By default from -0.1 to 0.1, in steps of 0.05.
        days: The calendar days that they let pass. By default 0, 1 and 7.
        progress: Is called with the share of a stage that is done, and the stage's name.
        on_note: Is called with each note as it is made. Without it, warnings are logged.
        **options: The other keywords of `jp.read_positions`, such as `multiplier`.

    Returns:
        The tables: `positions`, `by_underlying`, `total` and `scenarios`. A position that cannot be
        valued has a `status` that says why, and each sum counts those that it leaves out.

    Raises:
        InputError: If a file cannot be read, or nothing gives the date that an expiry counts from.

    Example:
        >>> import pandas as pd
        >>> import jaxprice as jp
        >>> book = pd.DataFrame({"symbol": ["XYZ", "XYZ240419C55"], "quantity": [100, -1]})
        >>> found = jp.risk(book, date="2024-03-12", spot=50, vol=0.3, rate=0, exercise="european")
        >>> found.total[["value", "delta", "positions", "left_out"]].round(1)
            value  delta  positions  left_out
        0  4956.5   82.5          2         0
    """
    commentary, grid = Commentary(on_note, progress), ScenarioGrid.of(spot_moves, vol_moves, days)
    table = _read(positions, date, options, commentary)
    dayfirst = options.get("dayfirst")
    if isinstance(dividends, str) and re.fullmatch(r"[\d.,;: ]+:[\d.,;: ]+", dividends):
        dividends = listed_dividends(dividends)
    with jax.enable_x64(True):
        carry = CarryInputs(rate, dividends, dividend_yield, Spelling(dayfirst))
        is_option = table["type"].isin(["call", "put"])
        with_options = table["underlying"][is_option].unique().tolist()
        if len(with_options) > 1 and carry.is_for_one_underlying:
            raise InputError(
                f"The book has options on {listing(with_options)}, and the dividends do not say "
                "whose they are. Add a column of tickers to them."
            )
        spots = by_row("spot", spot, table["underlying"], with_options, commentary)
        given_vols = by_row("vol", vol, table["underlying"], with_options, commentary)
        table["spot"] = spots.fillna(table["spot"])

        now = _now(table, date, dayfirst)
        shared = {name: options.get(name) for name in ("exercise", "calendar", "dayfirst")}
        offers = surfaces.offers_of(chains, carry, now and now.date(), shared)
        is_given = any(x is not None for x in (rate, dividends, dividend_yield))
        if is_given and any(offer.is_read for offer in offers):
            commentary.warn(
                "A chain that is read already keeps its own rate and dividends. Give rate= and "
                "dividends= to read_chain."
            )
        held = table["underlying"][table["type"] != "cash"].unique().tolist()
        chosen = surfaces.choose_chains(offers, held, with_options, now and now.date(), commentary)
        now = _with_maturities(table, now, chosen, commentary)
        carries = surfaces.use_chains(table, chosen, now, options.get("exercise"), commentary)
        columns.screen(table)
        live = table[is_option & (table["status"] == "ok")]
        lacking = live[~live["underlying"].isin(carries)]
        carries |= markets.given_carries(lacking, carry, now, commentary)

        commentary.advance(0.0, "Valuing")
        groups = list(markets.groups_of(live, carries))
        vols = columns.choose_vols(table, groups, given_vols, commentary)
        columns.add_values(table, columns.valued_only(groups, table), vols)
        columns.flag_exercise(table, groups, vols, commentary)
    columns.tell_statuses(table, commentary)
    notes, groups = tuple(commentary.notes), columns.valued_only(groups, table)
    return Risk(table[list(_COLUMNS)], now and now.date(), notes, groups, vols, grid)


def _read(
    source: Source, date: Day | None, options: dict[str, Any], commentary: Commentary
) -> pd.DataFrame:
    known = ("multiplier", "exercise", "columns", "calendar", *Spelling.__dataclass_fields__)
    if unknown := [name for name in options if name not in known]:
        raise InputError(f"{unknown[0]}= is no keyword of risk or read_positions.")
    if isinstance(source, pd.DataFrame) and set(reading.COLUMNS) <= set(source.columns):
        if given := [k for k, x in options.items() if x is not None and k != "dayfirst"]:
            raise InputError(f"The positions are read already. Give {given[0]}= to read_positions.")
        table = source
    else:
        commentary.advance(0.0, "Reading")
        table = read_positions(source, date=date, **options)
    if table.empty:
        raise InputError("The book has no open position.")
    commentary.tell(*table.attrs.get("notes", ()))
    table = table[list(reading.COLUMNS)].reset_index(drop=True)
    table.attrs = {}
    return table.assign(status=table["status"].astype(object), iv=np.nan)


def _now(table: pd.DataFrame, date: Day | None, dayfirst: bool | None) -> dt.datetime | None:
    """The exchange's time of the valuation. Midnight stands for the close."""
    if date is not None:
        codes = table["calendar"][table["type"].isin(["call", "put"])].mode().tolist()
        exchange = dating.exchange_of(codes[0] if codes else "")
        return dating.local_time(given_stamp(date, "date", dayfirst), exchange, Notes())
    stamps = table["date"].dropna()
    if stamps.dt.normalize().nunique() > 1:
        raise InputError("The positions are of several days. Say with date= when to value them.")
    return stamps.max().to_pydatetime() if len(stamps) else None


def _with_maturities(
    table: pd.DataFrame, now: dt.datetime | None, chains: dict[str, Chain], commentary: Commentary
) -> dt.datetime | None:
    """Count each expiry from today, which a book with no date takes from its latest chain."""
    if now is None and (dates := [chain.date for chain in chains.values() if chain.date]):
        now = dt.datetime.combine(max(dates), dt.time())
        commentary.tell(f"The date is that of the chains, {now.date()}; date= overrides it.")
    if now is not None:
        years = dating.years_left(table, now, Notes())
        table["maturity"] = np.where(table["expiry"].notna(), years, table["maturity"])
    elif table["expiry"].notna().any():
        raise InputError("The positions have no date to count their expiries from. Give date=.")
    return now
