"""Dates to years, by the chosen day count."""

import datetime as dt
from dataclasses import dataclass

import numpy as np

from jaxprice.data.chains.exchanges import Exchange
from jaxprice.data.notes import flag, show
from jaxprice.errors import InputError

_DAY_COUNTS = {
    **dict.fromkeys(("act/365", "act365", "act/365f", "actual/365", "365", "calendar"), False),
    **dict.fromkeys(("trading/252", "trading", "bus/252", "business/252", "252"), True),
}


def counts_trading_days(day_count: str) -> bool:
    """Whether a day count's name means trading days over 252, as against Act/365."""
    if str(day_count).lower() not in _DAY_COUNTS:
        raise InputError(f"{flag('day_count')} is act/365 or trading/252, not {show(day_count)}.")
    return _DAY_COUNTS[str(day_count).lower()]


@dataclass(frozen=True)
class Clock:
    """Measures time from a quote date."""

    date: dt.date
    exchange: Exchange
    trading: bool = False

    def years(self, days: np.ndarray) -> np.ndarray:
        """The time to the close of each day, from the close of the quote date."""
        if self.trading and len(days):
            return self.exchange.trading_days(self.date, days) / 252
        return (days - np.datetime64(self.date)).astype(float) / 365

    @property
    def session(self) -> float:
        """The length of the quote date's trading session, in hours."""
        start, end = self.exchange.hours(self.date)
        return end - start

    def years_of(self, hours: float) -> float:
        """Hours of trading, in years."""
        return hours / self.session / 252 if self.trading else hours / 24 / 365
