"""When the quotes were taken: from a column, a heading, the last trade or the days left."""

import datetime as dt
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxprice.data.cells.dates import parse_stamps, readings
from jaxprice.data.cells.numbers import matches
from jaxprice.data.chains.exchanges import ALWAYS_OPEN, Exchange
from jaxprice.data.chains.rows import Rows
from jaxprice.data.notes import Notes, listing, show

_CLOCK = r"(?i)\d\d?:\d\d[\d:.]* ?[a-z ]*"
_BUSY_DAY = 20


def quote_times(rows: Rows, exchange: Exchange, notes: Notes) -> np.ndarray:
    """The exchange's local time of each quote: midnight for a bare date, NaT if unknown."""
    frame, table, columns = rows.frame, rows.table, rows.columns
    lines = table.body.index.to_numpy()
    to_quotes = np.searchsorted(lines, frame["line"].to_numpy())

    def read(cells: pd.Series, dayfirst: bool | None, in_utc: bool = False) -> np.ndarray:
        codes, stamps = parse_stamps(cells, dayfirst)
        if in_utc:
            stamps = [stamp and stamp.replace(tzinfo=stamp.tzinfo or dt.UTC) for stamp in stamps]
        said = Notes() if in_utc else notes
        local = [stamp and in_session(stamp, exchange, said) for stamp in stamps]
        return pd.DatetimeIndex(local).to_numpy("datetime64[s]")[codes][to_quotes]

    def column(meaning: str) -> np.ndarray:
        cells, order = table.body[columns[meaning]], table.dayfirst(columns[meaning])
        local = read(cells, order)
        if not exchange.known or not _is_without_zone(cells.iloc[0]):
            return local
        utc = read(cells, order, in_utc=True)
        if meaning == "last_trade":  # Trades happen while the exchange is open.
            is_utc = _share_in_session(utc, exchange) > _share_in_session(local, exchange) + 0.2
        elif {"timestamp", "option"} <= set(table.header) and table.grid.headed:
            is_utc = True  # Cboe's JSON, whose other times are New York's.
        else:
            traded = "last_trade" in columns and not clock_only("last_trade")
            is_utc = traded and _follows_trades(utc, local, column("last_trade"))
        if is_utc:
            name = show(table.header[columns[meaning]])
            notes.add(f"The times in {name} have no zone, and the file shows them to be UTC.")
        return utc if is_utc else local

    def clock_only(meaning: str) -> bool:
        return meaning in columns and bool(matches(table.body[columns[meaning]], _CLOCK).any())

    def checked(stamps: np.ndarray, meaning: str) -> np.ndarray:
        if not _times_of_updates(frame, stamps):
            return stamps
        return _latest(stamps, f"time in {show(table.header[columns[meaning]])}", notes.add)

    if "quote_date" in columns:
        dates, position = column("quote_date"), columns["quote_date"]
        timed = dates
        if clock_only("time"):
            joined = table.body[position] + " " + table.body[columns["time"]]
            timed = read(joined, table.dayfirst(position))
        elif "time" in columns:
            timed = column("time")
        if frame["expiry"].nunique() < 2 or not (dates == frame["expiry"].to_numpy()).all():
            stamps = np.where(timed.astype("datetime64[D]") == dates, timed, dates)
            return checked(stamps, "quote_date")
        notes.add(f"{show(table.header[position])} repeats the expiry, so it is no quote date.")
    if "time" in columns and not clock_only("time"):
        return checked(column("time"), "time")

    counted = _from_days_left(frame)
    if counted is not None and "days" not in columns and rows.headings.facts.get("days"):
        notes.add("The quote date is the expiry less the days left, which the headings give.")
        if (stated := rows.headings.get("date", lines)) is None:
            return counted
        timed = read(stated, bool(table.dayfirst()))
        return np.where(timed.astype("datetime64[D]") == counted, timed, counted)
    if (stated := rows.headings.get("date", lines)) is not None:
        notes.add(f"The quote date comes from the title: {listing(stated.unique(), 3)}.")
        return read(stated, table.dayfirst())
    # Where today's trades show only a time, the latest date in the column is not today's.
    if "last_trade" in columns and not clock_only("last_trade"):
        # Many trades on the last day show a market so busy that its latest trade dates the quotes.
        trades = pd.DatetimeIndex(stamps := column("last_trade"))
        busy = trades[trades.normalize() == trades.normalize().max()].nunique() >= _BUSY_DAY
        return _latest(stamps, "trade", notes.add if busy else notes.warn)
    if counted is not None:
        notes.add("The quote date is the expiry less the time left, which the file gives.")
        return counted
    if (stated := rows.headings.get("saved", lines)) is not None:
        notes.warn(
            f"The only date in the file is that of its export, {show(stated.iloc[0])}. If the "
            f"quotes are older, give their date with date=."
        )
        return read(stated, table.dayfirst())
    return np.full(len(frame), "NaT", "datetime64[s]")


def on_trading_days(stamps: np.ndarray, exchange: Exchange, notes: Notes) -> np.ndarray:
    """Move a time on a weekend or a holiday to the end of the last trading day."""
    codes, days = pd.factorize(stamps.astype("datetime64[D]"))
    days = days.astype("datetime64[D]").tolist()
    sessions = [exchange.last_session(day) for day in days]
    moved = [(day, last) for day, last in zip(days, sessions, strict=True) if day != last]
    for day, last in moved[:3]:
        notes.add(f"{day:%A} {day} was no trading day, so the quotes are dated {last:%A} {last}.")
    if len(moved) > 3:
        notes.add(f"So were {len(moved) - 3:,} more dates moved to the last trading day.")
    targets = np.array([*sessions, None], "datetime64[D]")[codes]
    closed = targets + np.timedelta64(86_399, "s")
    return np.where(targets == stamps.astype("datetime64[D]"), stamps, closed)


def in_session(stamp: dt.datetime, exchange: Exchange, notes: Notes) -> dt.datetime:
    """Local time, except that a download before dawn holds the quotes of the day before."""
    local = exchange.local(stamp)
    closes = exchange.known and exchange.code != ALWAYS_OPEN
    if stamp.tzinfo and closes and local.time() != dt.time():
        early = local.hour < 10 and local.hour + local.minute / 60 < exchange.hours(local.date())[0]
        if early and stamp.time() != dt.time():
            notes.add("Quotes timed before the open are dated on the trading day before.")
            return dt.datetime.combine(local.date() - dt.timedelta(1), dt.time(23, 59, 59))
    return local


def _is_without_zone(text: str) -> bool:
    stamp = next(filter(None, readings(text)), None)
    return stamp is not None and stamp.tzinfo is None and stamp.time() != dt.time()


def _share_in_session(stamps: np.ndarray, exchange: Exchange) -> float:
    stamps = stamps[~np.isnat(stamps)]
    start, end = exchange.hours(stamps.max().item().date())
    hours = (stamps - stamps.astype("datetime64[D]")) / np.timedelta64(1, "h")
    return float(np.mean((hours >= start) & (hours <= end + 0.3)))


def _follows_trades(utc: np.ndarray, local: np.ndarray, trades: np.ndarray) -> bool:
    """Whether the quotes come just after the latest of many trades only if their time is UTC."""
    if np.isnat(trades).all():
        return False
    latest = np.nanmax(trades)
    near, far = ((np.nanmax(stamps) - latest) / np.timedelta64(1, "m") for stamps in (utc, local))
    busy = len(np.unique(trades[trades > latest - np.timedelta64(1, "h")])) >= 3
    return bool(-1 <= near <= 20 and (far < -1 or (busy and far > 60)))


def _times_of_updates(frame: pd.DataFrame, stamps: np.ndarray) -> bool:
    """Whether times on several days are of each contract's last change, within one snapshot.

    Snapshots of several days would repeat contracts, or show the spot moving.
    """
    days = stamps.astype("datetime64[D]")
    if len(np.unique(days)) == 1 or (stamps == days)[~np.isnat(stamps)].all():
        return False
    contracts = frame[["underlying", "root", "kind", "strike", "expiry"]].assign(day=days)
    contracts = contracts.drop_duplicates()
    by_underlying = contracts.groupby("underlying")["day"].nunique().max() == 1
    moving = frame.groupby("underlying")["spot"].nunique().max() > 1
    return not (by_underlying or moving or contracts.drop(columns="day").duplicated().any())


def _latest(stamps: np.ndarray, what: str, say: Callable[[str], None]) -> np.ndarray:
    if np.isnat(stamps).all():
        return stamps
    latest = np.nanmax(stamps)
    say(
        f"The file has no quote date, so that of the latest {what} is used: "
        f"{latest.astype('datetime64[D]')}. date= overrides it."
    )
    return np.full_like(stamps, latest)


def _from_days_left(frame: pd.DataFrame) -> np.ndarray | None:
    """The date on which most rows agree, counting back from their expiries."""
    left = np.floor(frame["days"] + 1e-6).fillna((frame["years"] * 365).round())
    usable = frame["expiry"].notna() & left.between(0, 20_000)
    dates = frame["expiry"][usable] - pd.to_timedelta(left[usable], unit="D")
    if not len(dates) or dates.value_counts().iloc[0] <= len(dates) / 2:
        return None
    return np.full(len(frame), dates.mode().to_numpy("datetime64[s]")[0])
