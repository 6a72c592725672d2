"""What is known of exchanges and their index options: trading days, hours and exercise."""

import datetime as dt
import re
from dataclasses import dataclass
from functools import cache
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from jaxprice.data.notes import flag, show
from jaxprice.errors import InputError

NEW_YORK = "XNYS"

# Indices whose listed options are European, by calendar. The OEX is American, so it is absent.
_EUROPEAN = {
    NEW_YORK: "SPX GSPC XSP NANOS NDX XND NQX RUT MRUT RUI DJX XEO VIX MXEA MXEF SOX XAU HGX OSX",
    "XBOM": "NIFTY NIFTY50 BANKNIFTY FINNIFTY MIDCPNIFTY NIFTYNXT50 SENSEX BANKEX",
    "XEUR": "DAX ODAX GDAXI SX5E OESX ESTX50 STOXX50E SX7E OESB SMI OSMI",
    "XLON": "UKX FTSE FTSE100",
    "XPAR": "CAC CAC40 PXA",
    "XAMS": "AEX",
    "XMAD": "IBEX IBEX35",
    "XMIL": "MIBO FTSEMIB",
    "XSTO": "OMXS30",
    "XTKS": "N225 NK225 NKY NIKKEI TOPIX",
    "XHKG": "HSI HSCEI HHI",
    "XKRX": "KOSPI200",
    "XTAI": "TXO TAIEX",
    "XASX": "XJO",
    "24/7": "BTC ETH",
}
INDEX_CALENDARS = {name: code for code, names in _EUROPEAN.items() for name in names.split()}
INDEX_OF_ROOT = {
    **dict.fromkeys(("SPXW", "SPXQ", "SPXPM"), "SPX"),
    "NDXP": "NDX",
    "RUTW": "RUT",
    "VIXW": "VIX",
    "DJXW": "DJX",
}
# The monthly contracts of these roots settle on the opening prices of their last day.
SETTLED_AT_OPEN = ("SPX", "NDX", "RUT", "DJX", "VIX", "VIXW")


def ticker(name: str) -> str:
    """A ticker without the marks that vendors add: `^SPX`, `$SPX.X` and `SPX Index` are SPX."""
    bare = re.sub(r"^(?:[$^._]|I:)|\.X$|(?: [A-Z]{2})? (?:INDEX|EQUITY)$", "", name.upper().strip())
    bare = re.sub(r"[ ./-]", "", bare)
    return INDEX_OF_ROOT.get(bare, bare)


@dataclass(frozen=True)
class Exchange:
    """A trading calendar. Where the market is unknown, New York's hours stand in for its own."""

    code: str = NEW_YORK
    known: bool = False

    @property
    def zone(self) -> dt.tzinfo:
        """The exchange's time zone."""
        if self.code == NEW_YORK:
            return ZoneInfo("America/New_York")
        return _calendar(self.code, 2024, 2024).tz

    def local(self, stamp: dt.datetime) -> dt.datetime:
        """The exchange's wall-clock time. Midnight is a bare date, and stays on its day."""
        if stamp.tzinfo is not None and stamp.time() != dt.time():
            moved = stamp.astimezone(self.zone)
            if self.known or not stamp.utcoffset() or 9 <= moved.hour < 17 or moved.hour == 0:
                stamp = moved
        return stamp.replace(tzinfo=None)

    def last_session(self, day: dt.date) -> dt.date:
        """The day itself if the exchange opens, or else the trading day before it."""
        if self.code == "24/7":
            return day
        weekday = day - dt.timedelta(max(day.weekday() - 4, 0))
        if not self.known or (self.code == NEW_YORK and not _near_us_holiday(weekday)):
            return weekday
        try:
            sessions = self._sessions(day.year - (day.month == 1), day.year)
        except InputError:  # Some calendars list their holidays for a few years only.
            return weekday
        return sessions[np.searchsorted(sessions, np.datetime64(day), "right") - 1].item()

    def hours(self, day: dt.date) -> tuple[float, float]:
        """The open and the close, in hours after local midnight."""
        if self.code == "24/7":
            return 0.0, 8.0  # Options on coins expire at 08:00 UTC.
        if self.code == NEW_YORK and not (self.known and _near_us_holiday(day)):
            return 9.5, 16.0
        try:
            calendar = _calendar(self.code, day.year, day.year)
            times = [t.astimezone(self.zone) for t in calendar.session_open_close(day)]
        except ValueError:  # No session that day, or a year that the calendar does not cover.
            return 9.5, 16.0
        return times[0].hour + times[0].minute / 60, times[1].hour + times[1].minute / 60

    def trading_days(self, start: dt.date, ends: np.ndarray) -> np.ndarray:
        """The number of sessions after `start`, up to and including each of `ends`."""
        sessions = self._sessions(start.year, max(ends.max().item().year, start.year))
        passed = np.searchsorted(sessions, np.datetime64(start), "right")
        return np.searchsorted(sessions, ends, "right") - passed

    def _sessions(self, first_year: int, last_year: int) -> np.ndarray:
        return _calendar(self.code, first_year, last_year).sessions.to_numpy("datetime64[D]")


def named_exchange(code: str) -> Exchange:
    """The exchange that the caller named, by its code or an alias such as NYSE."""
    import exchange_calendars

    try:
        return Exchange(exchange_calendars.resolve_alias(str(code).upper()), known=True)
    except exchange_calendars.errors.CalendarError:  # pyright: ignore[reportAttributeAccessIssue]
        raise InputError(
            f"{flag('calendar')} takes an exchange's code, such as XNYS, XLON or XEUR, not "
            f"{show(code)}."
        ) from None


def _near_us_holiday(day: dt.date) -> bool:
    """A cheap test that spares most days the cost of loading a calendar."""
    fixed = {1: range(1, 11), 6: range(18, 21), 7: range(2, 6), 10: range(29, 31)}
    fixed |= {11: range(22, 30), 12: [5, *range(23, 28)]}
    movable = {0: (1, 2, 5, 9), 4: (3, 4)}  # The Monday holidays and Good Friday.
    return day.day in fixed.get(day.month, ()) or day.month in movable.get(day.weekday(), ())


@cache
def _calendar(code: str, first_year: int, last_year: int) -> Any:
    import exchange_calendars

    try:
        return exchange_calendars.get_calendar(code, f"{first_year}-01-01", f"{last_year}-12-31")
    except ValueError:
        raise InputError(
            f"The {code} calendar does not cover {first_year} to {last_year}. Choose another with "
            f"{flag('calendar')}, or act/365 with {flag('day_count')}."
        ) from None
