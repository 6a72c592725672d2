"""The day of a statement, the expiries of its options, and the years between."""

import datetime as dt
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxprice.data.cells.dates import dates_in, day_order, is_date, parse_stamp, readings
from jaxprice.data.chains.clock import Clock
from jaxprice.data.chains.dating import in_session, on_trading_days
from jaxprice.data.chains.exchanges import DAY, Exchange
from jaxprice.data.chains.maturities import maturities
from jaxprice.data.notes import Notes, listing, show
from jaxprice.data.positions.descriptions import friday
from jaxprice.errors import InputError

_OTHER_DATE = re.compile(r"(?i)\bexp(?:\b|ir)|matur|\bdiv|earnings|opened|since|inception")
_SAVED = re.compile(r"(?i)export|download|generat|creat|print|saved|erstellt")
_AS_OF = re.compile(r"(?i)\bas (?:of|at)\b|\bdate\b|\bstand\b|stichtag")
_TIME_BEFORE = re.compile(r"(?i)(\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?(?: [a-z]{2,4})?),? (?:on )?$")
# A Saturday, a holiday or a count from tomorrow puts two statements of one expiry this far apart.
_SLACK = 3 * DAY
_LONGEST_YEARS = 5


def stated_date(rows: pd.DataFrame, titles: list[str], later: list[str]) -> tuple[str, bool]:
    """The text of the statement's date, if it has one, and whether it is only the export's."""
    held = rows[rows["is_held"]]
    if dates := [x for x in held["date"].unique().tolist() if is_date(x)]:
        return dates[0], False
    later = [x for x in later if _SAVED.search(x) or _AS_OF.search(x)]
    if found := [x for line in [*titles, *later] if (x := _date_in(line))]:
        rank, text = min(found, key=lambda pair: pair[0])
        return text, rank == 2
    # Under a bare "Date" may stand the day of each trade, which would differ between rows.
    dates = held["some_date"][held["some_date"] != ""].unique().tolist()
    is_one = len({tuple(day and day.date() for day in readings(x)) for x in dates}) == 1
    return dates[0] if is_one and all(map(is_date, dates)) else "", False


def _date_in(line: str) -> tuple[int, str] | None:
    """A line's last date, as a period's end is, after a rank that is lower for a surer one."""
    found = dates_in(line)
    if not found:
        return None
    label = line[: found[-1].start()]
    if _OTHER_DATE.search(label[found[-2].end() if found[1:] else -25 :]):
        return None
    time = _TIME_BEFORE.search(label)
    text = f"{found[-1][0]} {time[1]}" if time and ":" not in found[-1][0] else found[-1][0]
    is_sure = re.search(r"(?i)\bas (?:of|at)\b|position|period|statement", label)
    return 2 if _SAVED.search(label) else 0 if is_sure else 1, text


def settle_order(
    options: pd.DataFrame, dates: Iterable[str], dayfirst: bool | None, notes: Notes
) -> bool | None:
    """Whether days come first: by the caller, a date like 19/04, or what the options allow."""
    dates = list(dates)
    texts = pd.concat([options["stated_expiry"], options["named_expiry"]]).unique().tolist()
    # An expiry with no year, such as 4/19, shows the order too.
    dated = [f"{x}/2000" for x in texts if re.fullmatch(r"\d\d?/\d\d?", x) and x[-2] != "2"]
    if (shown := day_order([*texts, *dates, *dated]) if dayfirst is None else dayfirst) is not None:
        return shown
    if not any(len(set(readings(text))) > 1 for text in [*texts, *dates]):
        return None

    def misfits(order: bool) -> int:
        stated, named = (_whole(options[x], order) for x in ("stated_expiry", "named_expiry"))
        expiry = np.where(np.isnat(stated), named, stated)
        # Until 2015, American options expired on a Saturday.
        closed = np.is_busday(expiry, "Sun") | (
            np.is_busday(expiry, "Sat") & (expiry > np.datetime64("2016"))
        )
        wrong = closed | (np.abs(stated - named) > _SLACK)
        counted = expiry - options["days"].to_numpy().round().astype("timedelta64[D]")
        stamp = parse_stamp(dates[0], order) if dates else None
        today = np.datetime64(stamp.date()) if stamp else np.sort(counted)[:1]
        return int((wrong | (expiry < today) | (np.abs(counted - today) > _SLACK)).sum())

    day_first, month_first = misfits(True), misfits(False)
    if 2 * min(day_first, month_first) >= max(day_first, month_first):
        return None
    first, second = ("day", "month") if day_first < month_first else ("month", "day")
    notes.add(f"Dates put the {first} before the {second}, since only so do the expiries fit.")
    return day_first < month_first


def _whole(texts: pd.Series, dayfirst: bool | None, lines: pd.Series | None = None) -> np.ndarray:
    """The days of those texts that are whole dates."""
    codes, distinct = pd.factorize(texts)
    order = day_order(distinct.tolist())
    firsts = np.unique(codes, return_index=True)[1]
    days = []
    for text, first in zip(distinct.tolist(), firsts, strict=True):
        where = "" if lines is None else f" on line {lines.iloc[first]}"
        is_month = re.fullmatch(r"20[2-9]\d[01]\d|(?i:[a-z]{3}[1-5] \d\d)", text)
        stamp = None if is_month else parse_stamp(text, dayfirst if order is None else order, where)
        days.append(stamp and stamp.date())
    return np.array(days, "datetime64[D]")[codes]


def whole_expiries(options: pd.DataFrame, dayfirst: bool | None) -> tuple[np.ndarray, np.ndarray]:
    """The expiries that a column or a symbol gives in full, and where the two disagree."""
    stated = _whole(options["stated_expiry"], dayfirst, options["line"])
    texts = options["named_expiry"]
    if (options["calendar"] == "XBOM").any():
        dayfirst = True
    try:
        named = _whole(texts, dayfirst, options["line"])
    except InputError:
        if np.isnat(stated).any():
            raise
        named = stated
    # Of a symbol's two readings, the column's, or else the one on a Friday.
    other = _whole(options["other_date"], None)
    is_better = np.where(
        np.isnat(stated),
        np.is_busday(other, "Fri") & ~np.is_busday(named, "Fri Sat"),
        other == stated,
    )
    named = np.where(is_better, other, named)
    apart = (np.abs(stated - named) > _SLACK) & ~options["by_rule"].to_numpy(bool)
    return np.where(np.isnat(stated), named, stated), apart


def counted_date(expiry: np.ndarray, days: pd.Series) -> dt.date | None:
    """The date on which most rows agree, counting back from their expiries."""
    left = np.floor(days.where(days.between(0, 20_000)).to_numpy() + 1e-6)
    dates = pd.Series(expiry - left.astype("timedelta64[D]")).dropna()
    if not len(dates) or dates.value_counts().iloc[0] <= len(dates) / 2:
        return None
    return dates.mode()[0].date()


def completed_expiries(
    options: pd.DataFrame,
    expiry: np.ndarray,
    today: dt.date | None,
    order: bool | None,
    notes: Notes,
) -> np.ndarray:
    """With those that lack a day or a year, and those that only the days left give."""
    expiry, days = expiry.copy(), options["days"].where(options["days"].between(0, 20_000))
    is_whole = (days % 1 == 0).to_numpy() & (today is not None)
    counted = np.datetime64(today, "D") + days.where(is_whole).to_numpy().astype("timedelta64[D]")
    texts = options["stated_expiry"].where(options["stated_expiry"] != "", options["named_expiry"])
    partial = np.isnat(expiry) & (texts != "").to_numpy(bool)
    for text in texts[partial].unique().tolist():
        rows = partial & (texts == text).to_numpy(bool)
        found = _possible_days(text.upper(), today, order)
        if len(found) == 1:
            expiry[rows] = found[0]
        elif today is None and not found and _possible_days(text.upper(), dt.date.today(), order):
            raise InputError(
                f"The expiry {show(text)} is not a whole date. Give today's with date=."
            )
    if (read := partial & ~np.isnat(expiry) & np.isnat(counted)).any():
        pairs = dict(zip(texts[read], expiry[read], strict=True))
        shown = listing((f"{text} as {day}" for text, day in pairs.items()), 4)
        notes.warn(f"Some expiries lack the day or the year, and are read so: {shown}.")
    # Where the day came from a rule, the days left know better.
    by_rule = options["by_rule"].to_numpy(bool) & (options["stated_expiry"] == "").to_numpy(bool)
    gap = np.abs(counted - expiry)
    is_better = (by_rule & (gap > DAY) & (gap < 20 * DAY)) | (partial & ~np.isnat(counted))
    is_better |= np.isnat(expiry) & np.is_busday(counted)
    return np.where(is_better, counted, expiry)


def _possible_days(text: str, today: dt.date | None, dayfirst: bool | None) -> list[dt.date]:
    """What `APR 24` or `4/19` may mean: a month's third Friday, or the next such day."""
    parts = re.findall(r"\d+|[^\W\d_]{3,}", re.sub(r"^(20\d\d)(\d\d)$", r"\1 \2", text))
    if weekly := re.fullmatch(r"([A-Z]{3})([1-5]) (\d\d)", text):
        stamp = readings(f"{weekly[2]} {weekly[1]} {weekly[3]}").day_first
        day = stamp and stamp.date()
        return [day if day.weekday() == 4 else friday(day, int(weekly[2]))] if day else []
    if len(parts) != 2:
        return []
    month, year = parts[::-1] if len(parts[0]) == 4 and parts[0].isdigit() else parts
    first = readings(f"1.{month}.{year}" if month.isdigit() else f"1 {month} {year}").day_first
    monthly = [friday(first.date())] if first else []
    if len(year) == 4 or "'" in text or today is None:
        return monthly if len(year) == 4 or "'" in text else []
    monthly = [x for x in monthly if 0 <= (x - today).days < 365 * _LONGEST_YEARS]
    days = set()
    for order in (True, False) if dayfirst is None else (dayfirst,):
        both = (readings(f"{'/'.join(parts)}/{today.year + ahead}") for ahead in (0, 1))
        stamps = ((x.day_first if order else x.month_first) or max(x, key=bool) for x in both)
        days.add(next((x.date() for x in stamps if x and x.date() >= today), None))
    days = {day for day in days if day and day.weekday() < 5} | set(monthly)
    return sorted({day for day in days if day.weekday() == 4} or days)


def local_time(stamp: dt.datetime, exchange: Exchange, notes: Notes) -> dt.datetime:
    """The exchange's wall-clock time, moved back to its last trading day."""
    local = np.array([in_session(stamp, exchange, notes)], "datetime64[s]")
    return on_trading_days(local, exchange, notes)[0].item()


def exchange_of(code: str) -> Exchange:
    """The calendar with this code. With none, New York's hours stand in."""
    return Exchange(code, known=True) if code else Exchange()


def years_left(options: pd.DataFrame, now: dt.datetime, notes: Notes) -> np.ndarray:
    """Act/365 to each `expiry`, as for a chain's quotes. It is negative for one that has passed."""
    expiry, years = options["expiry"].to_numpy("datetime64[D]"), np.full(len(options), np.nan)
    codes = options["calendar"].to_numpy(str)
    roots = options["root"].where(options["root"] != "", options["underlying"]).to_numpy(str)
    for code in np.unique(codes[~np.isnat(expiry)]).tolist():
        rows = (codes == code) & ~np.isnat(expiry)
        fields = {"expiry": expiry[rows], "root": roots[rows], "underlying": roots[rows]}
        clock = Clock.at(now, exchange_of(code))
        years[rows] = maturities(fields | {"am_settled": years[rows]}, clock, notes)
    passed = (expiry - np.datetime64(now.date())) / (365 * DAY)
    return np.where(passed < 0, passed, years)
