"""`read_chain` and `read_chains`."""

import datetime as dt
from collections.abc import Iterator, Mapping
from typing import Any, Literal

import equinox as eqx
import numpy as np
import pandas as pd

from jaxprice.contracts import American, European
from jaxprice.data.chains.carry_inputs import CarryInputs, given_number
from jaxprice.data.chains.snapshots import Day, Request, Snapshot, Snapshots
from jaxprice.data.files.grid import Spelling
from jaxprice.data.files.sources import Source
from jaxprice.data.notes import count, listing, show
from jaxprice.errors import InputError
from jaxprice.market import CashDividends, Curve, Market, ProportionalDividends
from jaxprice.quotes import Quotes


class Chain(eqx.Module):
    """The quotes of one underlying on one date, and their market.

    Attributes:
        table: Every quote of the file, in its order, with a `status`: `ok`, or why it is not used.
        quotes: The quotes whose status is `ok`.
        rows: Their positions in `table`.
        market: The spot and the carry, completed from the quotes where they were not given.
        notes: Every guess and assumption. A doubt starts with `Warning:`.
        underlying: The ticker, or `""` if the file names none.
        date: The quote date, or `None` if the file has only times to expiry.
        error: Only from `read_chains(..., errors="flag")`: why `quotes` and `market` are `None`.
    """

    table: pd.DataFrame
    quotes: Quotes
    rows: np.ndarray
    market: Market
    notes: tuple[str, ...] = eqx.field(static=True)
    underlying: str = eqx.field(static=True)
    date: dt.date | None = eqx.field(static=True)
    error: str | None = eqx.field(default=None, static=True)

    def __repr__(self) -> str:
        name = f"{self.underlying} {self.date or ''}".strip()
        lines = [f"Chain({name}: {len(self.rows):,} of {count(len(self.table), 'quote')} usable)"]
        return "\n  ".join([*lines, *self.notes])


def read_chain(
    source: Source,
    *,
    spot: float | str | None = None,
    date: Day | None = None,
    underlying: str | None = None,
    expiry: Day | None = None,
    exercise: str | None = None,
    rate: float | Curve | Source | None = None,
    dividends: CashDividends | ProportionalDividends | Source | None = None,
    dividend_yield: float | str | Curve | None = None,
    market: Market | None = None,
    columns: Mapping[str, str] | None = None,
    day_count: str = "act/365",
    calendar: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Chain:
    """Read an option chain as it was downloaded. Give only what the file does not hold.

    Args:
        source: A path, an open file or a DataFrame: CSV and its relatives, xlsx, Parquet or JSON,
            with a quote on each row or with calls and puts side by side.
        spot: The underlying's price. By default the file's, unless the quotes imply another.
        date: The quote date, with a time if wanted. It chooses one if the file has several.
        underlying: The ticker. It chooses one if the file has several.
        expiry: The expiry, if the file has none. It chooses one if the file has several.
        exercise: `"american"` or `"european"`. By default what the file says, European for
            the well-known indices, and otherwise American.
        rate: A continuous rate (`0.042` or `"4.2%"`), a `Curve`, or a file for `read_rates`.
        dividends: A file for `read_dividends`, a dividends object, or `"none"`.
        dividend_yield: A continuous yield or borrow cost.
        market: A market to take as it is, in place of the four inputs above. Nothing is implied.
        columns: Overrides the guesses, from a meaning to a column's name: `{"strike": "K"}`.
        day_count: `"act/365"`, or `"trading/252"` for the exchange's trading days.
        calendar: The exchange's code in `exchange_calendars`, such as `"XLON"`.
        dayfirst: Whether 03/04/2025 is in April, where nothing in the file settles it.
        decimal: `"."` or `","`, where the numbers do not show which is the decimal mark.
        encoding: The text encoding, where it is not detected correctly.
        sheet: The worksheet, where a workbook has several tables.

    Returns:
        The quotes, their market, and notes on every guess.

    Raises:
        InputError: If the file is damaged or ambiguous, lacks something that was not given, or
            holds several underlyings or dates. The message names the setting that mends it.

    Example:
        >>> import jaxprice as jp
        >>> len(jp.read_chain(jp.sample_path("aapl_2022-04-08_test.csv"), rate="1%").rows)
        102
    """
    spelling = Spelling(dayfirst, decimal, encoding, sheet)
    request = Request(
        _spot(spot), date, underlying, expiry, exercise, columns, day_count, calendar, spelling
    )
    carry = _carry(market, spot, rate, dividends, dividend_yield, spelling)
    snapshots = Snapshots(source, request)
    several = {"underlying": snapshots.underlyings, "date": snapshots.dates}
    several = {name: values for name, values in several.items() if len(values) > 1}
    if len(snapshots) > 1:
        held = [f"{count(len(v), name)} ({listing(v, 40)})" for name, v in several.items()]
        raise InputError(
            f"The file holds {' and '.join(held)}. Choose one with "
            f"{'= and '.join(several)}=, or read them all with read_chains."
        )
    return chain_of(next(iter(snapshots)), carry)


def read_chains(
    source: Source,
    *,
    errors: Literal["raise", "flag"] = "raise",
    spot: float | str | None = None,
    rate: float | Curve | Source | None = None,
    dividends: CashDividends | ProportionalDividends | Source | None = None,
    dividend_yield: float | str | Curve | None = None,
    market: Market | None = None,
    **options: Any,
) -> Iterator[Chain]:
    """Read a chain for each underlying and date in a file, in the file's order.

    The file is parsed at once, and each market is implied when its chain is reached.

    Args:
        source: As for `read_chain`.
        errors: What to do with a chain that has no usable quote, or whose market cannot be implied.
            `"flag"` yields it with the reason in `error`, `None` for `quotes` and `market`, and
            the status `no_market` on the rows that are otherwise sound.
        spot: As for `read_chain`, and refused if there is more than one chain.
        rate: As for `read_chain`. A file with dates gives each chain the curve of its day.
        dividends: As for `read_chain`. For several underlyings, a file needs a column of tickers.
        dividend_yield: As for `read_chain`.
        market: As for `read_chain`, and refused if there is more than one chain.
        **options: The other settings of `read_chain`.

    Returns:
        An iterator of chains.

    Example:
        >>> import jaxprice as jp
        >>> [c.underlying for c in jp.read_chains(jp.sample_path("aapl_2022-04-08_test.csv"))]
        ['AAPL']
    """
    if errors not in ("raise", "flag"):
        raise InputError(f"errors is 'raise' or 'flag', not {show(errors)}.")
    request = request_of(spot, **options)
    carry = _carry(market, spot, rate, dividends, dividend_yield, request.spelling)
    snapshots = Snapshots(source, request)
    if len(snapshots) > 1 and (spot is not None or market is not None):
        raise InputError(
            f"One spot cannot serve the {len(snapshots):,} chains in the file. Choose one with "
            f"underlying= and date=, or leave out spot=."
        )
    if (
        len(snapshots.underlyings) > 1
        and isinstance(carry, CarryInputs)
        and carry.is_for_one_underlying
    ):
        raise InputError(
            f"The file holds {listing(snapshots.underlyings)}, and the dividends do not say whose "
            f"they are. Choose one with underlying=, or add a column of tickers to them."
        )
    return (_chain_or_reason(snapshot, carry, errors, len(snapshots)) for snapshot in snapshots)


def request_of(spot: float | str | None = None, **options: Any) -> Request:
    """The keywords of `read_chain` that concern the file, as against the carry."""
    spelled = {name: options.pop(name, None) for name in Spelling.__dataclass_fields__}
    return Request(_spot(spot), **options, spelling=Spelling(**spelled))


def _spot(spot: float | str | None) -> float | None:
    number = given_number(spot, "spot")
    if spot is not None and (number is None or number <= 0):
        raise InputError(f"spot= must be a positive number, not {show(spot)}.")
    return number


def _carry(
    market: Market | None,
    spot: object,
    rate: object,
    dividends: object,
    dividend_yield: object,
    spelling: Spelling,
) -> CarryInputs | Market:
    if market is None:
        return CarryInputs(rate, dividends, dividend_yield, spelling)
    if not isinstance(market, Market):
        raise InputError(f"market must be a Market, not {show(market)}.")
    if any(value is not None for value in (spot, rate, dividends, dividend_yield)):
        raise InputError("Give either market, or spot, rate, dividends and dividend_yield.")
    return market


def usable_rows(snapshot: Snapshot) -> np.ndarray:
    """The positions of the quotes whose status is `ok`. It raises if there are none."""
    status = snapshot.table["status"]
    if not len(rows := np.flatnonzero(status == "ok")):
        found = ", ".join(f"{n:,} {name}" for name, n in status.value_counts().items())
        dated = " Check date= and expiry=." if "expired" in found else ""
        raise InputError(f"No quote can be used: {found}.{dated}")
    return rows


def chain_of(snapshot: Snapshot, carry: CarryInputs | Market | dict[str, Any]) -> Chain:
    """A snapshot with its market. A dict is what `CarryInputs.arguments` gave for it."""
    table, fields, notes = snapshot.table, snapshot.fields, snapshot.notes
    rows = usable_rows(snapshot)
    style = American if snapshot.exercise == "american" else European
    option = style(fields["kind"][rows], fields["strike"][rows], fields["maturity"][rows])
    spread = (fields["bid"][rows], fields["ask"][rows]) if fields["spread"][rows].any() else ()
    quotes = Quotes(option, fields["mid"][rows], *spread)

    if isinstance(carry, Market):
        market = carry
        if snapshot.spot and not np.allclose(market.spot, snapshot.spot, rtol=1e-3):
            notes.warn(f"The file's spot is {snapshot.spot:g}, but the market's is {market.spot}.")
    else:
        from jaxprice.carry.implied import imply_market

        implied = imply_market(
            quotes,
            snapshot.spot,
            **(carry if isinstance(carry, dict) else carry.arguments(snapshot, rows)),
            keep_spot=snapshot.spot_is_given or bool(snapshot.forwards),
            calendar=snapshot.clock and snapshot.clock.ex_dates,
        )
        market = implied.market
        notes.adopt(implied.notes)
    return Chain(table, quotes, rows, market, tuple(notes), snapshot.underlying, snapshot.date)


def _chain_or_reason(
    snapshot: Snapshot, carry: CarryInputs | Market, errors: str, total: int
) -> Chain:
    try:
        return chain_of(snapshot, carry)
    except InputError as error:
        name = f"{show(snapshot.underlying)[1:-1]} {snapshot.date or ''}".strip()
        if errors == "raise":
            raise InputError(f"{name}: {error}" if total > 1 else str(error)) from None
        snapshot.notes.warn(f"{name} has no market. {error}")
        table = snapshot.table.replace({"status": {"ok": "no_market"}})
        nothing: Any = None
        notes, rows = tuple(snapshot.notes), np.zeros(0, int)
        return Chain(
            table, nothing, rows, nothing, notes, snapshot.underlying, snapshot.date, str(error)
        )
