"""Dividends from a schedule, or projected from a history."""

import datetime as dt
from functools import cached_property

import numpy as np
import pandas as pd

from jaxprice._dates import refuse_dates
from jaxprice.data.cells.dates import given_stamp
from jaxprice.data.cells.headers import Vocabulary
from jaxprice.data.cells.numbers import is_missing, matches, parse_numbers
from jaxprice.data.chains.clock import Clock
from jaxprice.data.chains.exchanges import DAY, Exchange, ticker
from jaxprice.data.files.grid import EmptyTableError, Spelling
from jaxprice.data.files.sources import Source
from jaxprice.data.notes import Notes, count, listing, show
from jaxprice.data.tables import check_width, find_table, known_names
from jaxprice.errors import InputError
from jaxprice.market import CashDividends, ProportionalDividends

_COLUMNS = Vocabulary(
    {
        "ex_date": "exdividenddate exdivdate exeffdate exdividend exdiv exdt extag exdatum "
        "détachement datededétachement date datetime datum fecha data",
        "time": "times t years",
        "amount": "amounts cashamount dividendamount dividend dividends cashdividend divamt "
        "divcash div dps dividendpershare cash dividende dividendo betrag montant importe value",
        "fraction": "fractions proportion",
        "split": "stocksplits splits splitfactor splitcoefficient",
        "underlying": "ticker symbol tic underlyingsymbol actsymbol",
        "secid": "securityid permno gvkey",
        "cancelled": "canceled cancelflag cancel iscancelled iscanceled",
        "status": "",
        "kind": "distrtype",
    },
    decoration="usd eur gbp pershare",
)
_CANCELLED = "(?i)cancel.*|omit.*|rescind.*|suspend.*"


def read_dividends(
    source: Source,
    date: str | dt.date | None = None,
    *,
    horizon: float = 3.0,
    underlying: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> CashDividends | ProportionalDividends | None:
    """Read the dividends that go ex after a date.

    A schedule is taken as it is. A history, which has two or more ex-dates on or before `date`,
    is continued past its end at its own frequency. A dividend's time is just after the close of
    the trading day before its ex-date, since exercise at that close is the last to earn it.

    Args:
        source: A path, an open file or a DataFrame, with an ex-date (or a time in years) and an
            amount (or a fraction of the spot) on each row.
        date: The day from whose close times are measured, Act/365, or a time on that day.
        horizon: How far to project a history, in years.
        underlying: The ticker or `secid` wanted, where the file has several.
        dayfirst: Whether 03/04/2025 is in April, where nothing in the file settles it.
        decimal: `"."` or `","`, where the numbers do not show which is the decimal mark.
        encoding: The text encoding, where it is not detected correctly.
        sheet: The worksheet, where a workbook has several tables.

    Returns:
        The `dividends` of a `Market`, or `None` if there are none ahead.

    Example:
        >>> import pandas as pd, jaxprice as jp
        >>> schedule = pd.DataFrame({"ex_date": ["2024-05-10"], "amount": [0.25]})
        >>> jp.data.read_dividends(schedule, "2024-03-14").amounts.tolist()
        [0.25]
    """
    refuse_dates("horizon=", horizon)
    clock, exchange = None, Exchange()
    if date is not None:
        clock = Clock.at(exchange.local(given_stamp(date, "date", dayfirst)), exchange)
    file = DividendFile(source, Spelling(dayfirst, decimal, encoding, sheet))
    return file.dividends(clock, horizon, underlying or "", Notes())


class DividendFile:
    """A parsed file of dividends, which gives those ahead of any date."""

    def __init__(self, source: Source, spelling: Spelling) -> None:
        self._notes = Notes()
        self._rows = pd.DataFrame(columns=["when", "amount", "split", "underlying", "secid"])
        self._dated = self._proportional = self._adjusted = False
        try:
            table = find_table(source, spelling, known_names(_COLUMNS), self._notes)
        except EmptyTableError:
            return
        check_width(table)
        columns = table.locate(_COLUMNS)
        if "ex_date" not in columns and table.holds_dates(columns.get("time", 0)):
            columns["ex_date"] = columns.get("time", 0)
            name = show(table.header[columns["ex_date"]])
            self._notes.warn(f"No column is named as the ex-date, so {name} is taken for it.")
        if not (columns.keys() & {"ex_date", "time"} and columns.keys() & {"amount", "fraction"}):
            raise InputError(f"Dividends need an ex-date and an amount. {table.describe()}")

        table.note_unused(columns.values())
        blank = table.body[0].str.slice(0, 0)
        labels = {m: table.body[columns[m]] if m in columns else blank for m in _COLUMNS.meanings}
        # OptionMetrics lists its projected yields among the payments, with the type "%".
        void = matches(labels["kind"], "%") | matches(labels["status"], _CANCELLED)
        void |= matches(labels["cancelled"], rf"{_CANCELLED}|[1-9](?:\.0*)?|true|yes|[yt]")
        table = table.keep(~void, "dividend, or a cancelled one")
        if void.all():
            return
        self._dated = "ex_date" in columns
        value = columns.get("amount", columns.get("fraction", 0))
        self._proportional = "amount" not in columns or table.body[value].str.contains("%").any()
        cells = table.body[value].str.replace(r"(?i) ?dividend$", "", regex=True)
        amounts = parse_numbers(cells, spelling.decimal or table.decimal)
        when = table.days(columns["ex_date"]) if self._dated else table.numbers(columns["time"])
        # A price history has a row for every day. A schedule has no row to spare.
        blank = is_missing(cells) & (0.5 < is_missing(cells).mean() < 1)
        worded = np.isnan(amounts) & pd.isna(when)
        broken = (pd.isna(when) | ~(amounts >= 0)) & ~blank & ~worded
        if broken.any() or worded.all():
            first = int(broken.argmax())
            raise InputError(
                f"Line {table.body.index[first]} has no readable ex-date, or no amount of zero or "
                f"more: {show(', '.join(table.body.iloc[first]))}."
            )
        table.keep(~worded, "dividend")
        self._rows = pd.DataFrame(
            {
                "when": when,
                "amount": np.nan_to_num(amounts),
                "split": table.numbers(columns["split"]) if "split" in columns else np.nan,
                "underlying": labels["underlying"][~void].array,
                "secid": labels["secid"][~void].str.removesuffix(".0").array,
            }
        ).dropna(subset="when")
        self._adjusted = "split" in columns and "stock" in table.header[columns["split"]].lower()

    @property
    def names_underlyings(self) -> bool:
        """Whether the file says whose dividends it holds."""
        rows = self._rows
        return bool((rows["underlying"] != "").any()) or rows["secid"].nunique() != 1

    @cached_property
    def tickers(self) -> set[str]:
        """The companies that the file names."""
        return {ticker(name) for name in self._rows["underlying"].unique() if name}

    def dividends(
        self, clock: Clock | None, horizon: float, underlying: str, notes: Notes, secid: str = ""
    ) -> CashDividends | ProportionalDividends | None:
        """The dividends ahead, as a part of a `Market`."""
        notes.extend(self._notes.about("Dividends file"))
        rows = self._of(underlying, secid, notes)
        paid = rows[rows["amount"] > 0]
        if paid.duplicated(["when", "amount"]).any():
            notes.warn("The dividends file repeats a row. The dividend is counted once.")
        by_date = paid.drop_duplicates(["when", "amount"]).groupby("when")["amount"]
        if (by_date.size() > 1).mean() > 0.5 and by_date.ngroups > 1:
            notes.warn(
                "Most ex-dates have several dividends, which are added up. If they are of several "
                "companies, give the dividends file a column named ticker."
            )
        totals = by_date.sum()
        times, amounts = totals.index.to_numpy(), totals.to_numpy(float)
        if len(times) and self._dated:
            if clock is None:
                raise InputError("The dividends have dates, so date= is needed.")
            days = times.astype("datetime64[D]")
            days, amounts = self._ahead(rows, days, amounts, clock, horizon, notes)
            times = clock.years_to_drop(days)
        times = times.astype(float)
        times, amounts = times[times > 0], amounts[times > 0]
        if not len(times):
            notes.add("The dividends file has no dividend ahead, so none is assumed.")
            return None
        notes.add(
            f"{count(len(times), 'dividend')} ahead, the first of {amounts[0]:g} "
            f"{'of the spot ' if self._proportional else ''}in {times[0]:.3f} years."
        )
        kind = ProportionalDividends if self._proportional else CashDividends
        return kind(times, amounts)

    def _of(self, underlying: str, secid: str, notes: Notes) -> pd.DataFrame:
        """The rows of one company, by the vendor's number if both files have it, or by ticker."""
        ids, tickers = ([n for n in self._rows[c].unique() if n] for c in ("secid", "underlying"))
        if ids and (secid or underlying in ids):
            column, names, underlying = "secid", ids, secid or underlying
        elif tickers:
            column, names = "underlying", tickers
        elif len(ids) > 1:
            raise InputError(
                f"The dividends are of the securities {listing(ids)}, and nothing says which is "
                "wanted. Keep the rows of one, or add a column of tickers."
            )
        else:
            return self._rows
        if len(names) > 1 and not underlying:
            raise InputError(f"The dividends are of {listing(names)}. Give underlying=.")
        wanted = [name for name in names if not underlying or ticker(name) == ticker(underlying)]
        if not wanted:
            notes.warn(f"The dividends file has no row for {show(underlying)}: {listing(names)}.")
        return self._rows[self._rows[column].isin(wanted)]

    def _ahead(
        self,
        rows: pd.DataFrame,
        days: np.ndarray,
        amounts: np.ndarray,
        clock: Clock,
        horizon: float,
        notes: Notes,
    ) -> tuple[np.ndarray, np.ndarray]:
        today = np.datetime64(clock.date)
        end = today + (int(min(horizon, 100) * 370) + 1) * DAY
        past = int((days <= today).sum())
        if past < 2:
            if past == len(days):
                notes.warn(f"The only dividend, of {days[0]}, is past. One is too few to project.")
            elif len(days) > 1 and end - days[-1] > 1.5 * np.diff(days).max():
                notes.warn(f"The dividends end on {days[-1]}, well before {end}. None is added.")
            return days[past:], amounts[past:]

        splits = rows["split"][(rows["when"] > today) & (rows["split"] > 0)]
        if self._adjusted and splits.prod() != 1:
            amounts = amounts * splits.prod()
            notes.add(f"Dividends are multiplied by {splits.prod():g} to undo later stock splits.")
        elif days[-1] > today + 180 * DAY and not self._adjusted:
            notes.warn(
                f"The dividend history runs past the quote date, to {days[-1]}. If the stock has "
                f"split since {today}, its amounts (last {amounts[past - 1]:g}) are likely to be "
                "adjusted for that, and too small for these quotes."
            )
        covered = rows["when"].to_numpy("datetime64[D]").max()
        more_days, more_amounts = _project(days, amounts, covered, today, end, notes)
        days, amounts = np.append(days, more_days), np.append(amounts, more_amounts)
        wanted = (days > today) & (days <= end)
        return days[wanted], amounts[wanted]


def _project(
    days: np.ndarray,
    amounts: np.ndarray,
    covered: np.datetime64,
    today: np.datetime64,
    end: np.datetime64,
    notes: Notes,
) -> tuple[np.ndarray, np.ndarray]:
    """Repeat the last year's regular ex-dates every 52 weeks, which keeps their weekdays."""
    if days[-1] >= end:
        return days[:0], amounts[:0]
    gap = np.median(np.diff(days[-9:]).astype(int))
    per_year = min((1, 2, 4, 12, 52), key=lambda n: abs(np.log(gap * n / 365)))
    period = 364 // per_year
    silent, age = ((day - days[-1]).astype(int) for day in (covered, today))
    if silent > 1.6 * period or age > 365 + 2 * period:
        notes.warn(f"The last dividend was on {days[-1]}, so payments are taken to have stopped.")
        return days[:0], amounts[:0]
    if age > 1.6 * period:
        notes.warn(f"The dividend history ends on {days[-1]}, so it may miss a change since.")

    # A special dividend stands out from those before it and, unlike a rise, is not repeated.
    recent = amounts[-(2 * per_year + 1) :]
    special = (amounts > 2 * np.median(recent)) & (amounts != np.roll(amounts, 1)) & (per_year > 2)
    if special[-per_year:].any():
        notes.add(f"The dividend of {days[special][-1]} is taken as special, and not repeated.")
    days, amounts = days[~special], amounts[~special]
    last_year = days > days[-1] - (364 - period // 2) * DAY
    if last_year.sum() == per_year:
        pattern, sizes = days[last_year], amounts[last_year]
    else:
        pattern, sizes = days[-1] - period * np.arange(per_year)[::-1] * DAY, amounts[-1:]
    # Interim and final dividends differ. Quarterly ones stay at their latest level.
    sizes = np.resize(sizes if per_year == 2 else sizes[-1:], per_year)
    years = np.arange(1, (end - pattern[0]).astype(int) // 364 + 1)
    notes.add(
        f"Dividends after {days[-1]} are projected from the history: {per_year} a year, of "
        f"{' and '.join(f'{size:g}' for size in dict.fromkeys(sizes))}."
    )
    return (pattern + 364 * DAY * years[:, None]).ravel(), np.tile(sizes, len(years))
