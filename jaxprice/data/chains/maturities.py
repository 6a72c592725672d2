"""The time that each option has left."""

import datetime as dt

import numpy as np
import pandas as pd

from jaxprice.data.chains.clock import Clock
from jaxprice.data.chains.exchanges import SETTLED_AT_OPEN
from jaxprice.data.chains.screening import Fields
from jaxprice.data.notes import Notes, count, flag


def maturities(rows: Fields, clock: Clock | None, spot: float | None, notes: Notes) -> np.ndarray:
    """Years to expiry: whole days, but hours on the last day."""
    expiry = rows["expiry"].astype("datetime64[D]")
    known = ~np.isnat(expiry)
    if clock is None or not known.any():
        return np.where(np.isnan(rows["years"]), rows["days"] / 365, rows["years"])

    last_day = expiry
    if clock.exchange.code != "24/7":
        last_day = np.where(known, np.busday_offset(expiry, 0, roll="backward"), expiry)
        if (last_day != expiry)[known].any():
            notes.add("Options with a weekend expiry stop trading on Friday, so time runs to then.")
    years = np.full(len(expiry), np.nan)
    years[known] = clock.years(last_day[known])

    today = last_day == np.datetime64(clock.date)
    if today.any():
        years[today] = clock.years_of(_hours_left(rows, today, clock, spot, notes))
    day_of_month = (last_day - last_day.astype("datetime64[M]")).astype(int) + 1
    monthly = (day_of_month >= 14) & (day_of_month <= 21) & np.is_busday(last_day, "Thu Fri")
    by_root = np.isin(rows["root"], SETTLED_AT_OPEN) & (
        monthly | np.isin(rows["root"], ["VIX", "VIXW"])
    )
    at_open = known & (rows["am_settled"] | by_root)
    if at_open.any():
        years[at_open] -= clock.years_of(clock.session)
        notes.add(
            f"{count(at_open.sum(), 'contract')} settle at the open, a session before the close."
        )
    return np.maximum(years, 0.0)


def _hours_left(
    rows: Fields, today: np.ndarray, clock: Clock, spot: float | None, notes: Notes
) -> float:
    stamp = rows["stamp"][today].max().item()
    if stamp is not None and stamp.time() != dt.time():
        close = clock.exchange.hours(clock.date)[1]
        hours = min(close - stamp.hour - stamp.minute / 60 - stamp.second / 3600, clock.session)
        if hours > 2 / 60:
            notes.add(f"Options that expire on the quote date have {hours:.2f} hours to the close.")
            return hours
        notes.add("The quotes are from the close or later, so that day's options have expired.")
        return 0.0

    # With no time of day, time value shows that the session was still open. It grows as the
    # root of time, so the next expiry says how much a quarter of an hour is worth.
    later = rows["expiry"][rows["expiry"].astype("datetime64[D]") > np.datetime64(clock.date) + 1]
    threshold = 1e-3
    if len(later):
        sessions = max(np.busday_count(clock.date, later.min().astype("datetime64[D]")), 1)
        worth = _time_value(rows, rows["expiry"] == later.min(), spot)
        threshold = np.fmax(worth * np.sqrt(0.25 / clock.session / sessions), 5e-4)
    if _time_value(rows, today, spot) > threshold:
        notes.warn(
            "Options that expire on the quote date still have time value, but the file has no "
            f"time of day. Half a session is assumed; {flag('date')} takes a time, as in "
            f"'{clock.date} 14:30'."
        )
        return clock.session / 2
    notes.add(
        "Options that expire on the quote date have no time value left, and count as expired."
    )
    return 0.0


def _time_value(rows: Fields, chosen: np.ndarray, spot: float | None) -> float:
    """The best bid out of the money, as a share of its strike."""
    chosen = chosen & (rows["strike"] > 0)
    strike, kind = rows["strike"][chosen], rows["kind"][chosen]
    share = pd.Series(np.where(rows["spread"], rows["bid"], rows["mid"])[chosen] / strike)
    pairs = share.groupby([strike, kind]).max().groupby(level=0)
    lesser = pairs.min()[pairs.count() == 2]  # This needs no spot, which may be from another time.
    if len(lesser) or spot is None:
        return float(lesser.max())
    return float(share[kind * (strike - spot) >= 0].max())
