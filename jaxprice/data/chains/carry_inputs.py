"""The rate, yield and dividends that the caller or the file gives, as parts of a `Market`."""

import contextlib
import datetime as dt
import math
import os
import re
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jaxprice._dates import refuse_dates
from jaxprice.data.chains.clock import Clock
from jaxprice.data.chains.exchanges import ticker
from jaxprice.data.chains.rate_columns import rate_column, yield_column
from jaxprice.data.chains.snapshots import Snapshot
from jaxprice.data.dividends import DividendFile
from jaxprice.data.files.grid import Spelling
from jaxprice.data.notes import Notes, show
from jaxprice.data.rates import RateFile
from jaxprice.errors import InputError
from jaxprice.market import CashDividends, Curve, ProportionalDividends

T = TypeVar("T")


def given_number(value: Any, keyword: str) -> float | None:
    """A number, or text such as `0.042` or `4.2%`. Anything else gives `None`."""
    # A table of rates may have dates in it, and so may the name of a file.
    if getattr(value, "shape", None) == () or issubclass(type(value), dt.date | dt.timedelta):
        refuse_dates(f"{keyword}=", value)
    if isinstance(value, str):
        found = re.fullmatch(r" *([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?) *(%?) *", value)
        if not found:
            return None
        value = float(found[1]) / (100 if found[2] else 1)
    elif not isinstance(value, Real) and getattr(value, "shape", None) != ():
        return None
    if not math.isfinite(float(value)):
        raise InputError(f"{keyword}= must be finite, not {value}.")
    return float(value)


class CarryInputs:
    """Reads each file once, and gives the arguments of `imply_market` for any snapshot."""

    def __init__(self, rate: Any, dividends: Any, dividend_yield: Any, spelling: Spelling) -> None:
        self._rate = _as_rate(rate, "rate")
        if self._rate is None and rate is not None:
            self._rate = _reading("rate", lambda: _opened(RateFile, rate, spelling))
        self.dividend_yield = _as_rate(dividend_yield, "dividend_yield")
        if self.dividend_yield is None and dividend_yield is not None:
            raise InputError(
                f"dividend_yield= is a number such as 0.015 or 1.5%, or a Curve, not "
                f"{show(dividend_yield)}."
            )
        self._stated = dividends is not None
        if isinstance(dividends, str) and dividends.lower() in ("none", "0"):
            dividends = None
        elif isinstance(dividends, str | os.PathLike | pd.DataFrame | pd.Series) or hasattr(
            dividends, "read"
        ):
            source = dividends
            dividends = _reading("dividends", lambda: _opened(DividendFile, source, spelling))
        elif not isinstance(dividends, CashDividends | ProportionalDividends | None):
            raise InputError(
                f"dividends= takes a file, a DataFrame, CashDividends, "
                f"ProportionalDividends or 'none', not {show(dividends)}."
            )
        self._dividends = dividends

    @property
    def is_for_one_underlying(self) -> bool:
        """Whether the dividends would be wrong for a second underlying."""
        if isinstance(self._dividends, DividendFile):
            return not self._dividends.names_underlyings
        return self._dividends is not None

    def lacks_dividends_of(self, underlying: str) -> bool:
        """Whether the dividends are a file of tickers, and this one is not among them."""
        names = self._dividends.tickers if isinstance(self._dividends, DividendFile) else set()
        return bool(names) and ticker(underlying) not in names

    def rate(self, date: dt.date | None, notes: Notes) -> float | Curve | None:
        """The rate that was given, or a file's curve of that day."""
        if not isinstance(file := self._rate, RateFile):
            return file
        return _reading("rate", lambda: Curve(*file.zero_rates(date, notes)))

    def dividends(
        self,
        underlying: str,
        spot: float,
        clock: Clock | None,
        horizon: float,
        notes: Notes,
        secid: str = "",
    ) -> CashDividends | ProportionalDividends | None:
        """The dividends that were given, or those that a file has for the next `horizon` years."""
        dividends = self._dividends
        if isinstance(file := dividends, DividendFile):
            wanted = clock, horizon, underlying, notes, secid
            dividends = _reading("dividends", lambda: file.dividends(*wanted))
        assert not isinstance(dividends, DividendFile)
        amounts = dividends.amounts if isinstance(dividends, CashDividends) else ()
        if (largest := np.max(amounts, initial=0)) >= spot:
            raise InputError(
                f"A dividend of {largest:g} is more than the share is worth. Check the units "
                f"of dividends=."
            )
        return dividends

    def arguments(self, snapshot: Snapshot, rows: np.ndarray) -> dict[str, Any]:
        """`rate`, `dividends` and `dividend_yield`, each `None` if it is left to be implied."""
        rate, dividend_yield = self._rate, self.dividend_yield
        notes, forwards = snapshot.notes, snapshot.forwards
        if isinstance(rate, RateFile):
            file = rate
            rate = _reading("rate", lambda: _curve(file, snapshot, rows))
        elif rate is None:
            rate = 0.0 if snapshot.in_coins else rate_column(snapshot, rows)
        if snapshot.in_coins and rate != 0:
            notes.warn("Prices in coins are not discounted, so rate= bends their volatilities.")
        horizon, secid = snapshot.fields["maturity"][rows].max(), snapshot.fields["secid"][0]
        level = snapshot.spot or snapshot.fields["strike"][rows].max()
        dividends = self.dividends(
            snapshot.underlying, level, snapshot.clock, horizon, notes, secid
        )
        if dividend_yield is None and forwards and dividends is None and snapshot.spot:
            if forwards.are_futures or not self._stated:
                known = snapshot.spot, rate, snapshot.parity, snapshot.exercise == "american"
                rate, dividend_yield, said = forwards.carry(*known)
                notes.adopt(said)
        elif dividend_yield is None and not self._stated:
            dividend_yield = yield_column(snapshot, rows, rate)
        if dividend_yield is None and self._stated and dividends is None:
            dividend_yield = 0.0
        return {"rate": rate, "dividends": dividends, "dividend_yield": dividend_yield}


def _as_rate(value: Any, keyword: str) -> float | Curve | None:
    if isinstance(value, Curve):
        return value
    number = given_number(value, keyword)
    if number is not None and abs(number) > 1:
        raise InputError(
            f"{keyword}= is a decimal, and {number:g} would be {100 * number:g}%. Write "
            f"{number / 100:g} or '{number:g}%'."
        )
    return number


def _opened(reader: Callable[[Any, Spelling], T], source: Any, spelling: Spelling) -> T:
    """Another file has its own format. The chain's settings count only if it cannot be detected."""
    own = Spelling(dayfirst=spelling.dayfirst)
    if spelling != own and isinstance(source, str | os.PathLike) and source != "-":
        with contextlib.suppress(InputError):
            return reader(source, own)
        own = spelling
    return reader(source, own)


def _reading(keyword: str, read: Callable[[], T]) -> T:
    """Say which of several files a refusal is about."""
    try:
        return read()
    except InputError as error:
        raise InputError(f"In {keyword}=: {error}") from None


def _curve(file: RateFile, snapshot: Snapshot, rows: np.ndarray) -> Curve:
    clock = snapshot.clock
    curve = Curve(*file.zero_rates(clock.date if clock else None, snapshot.notes))
    if clock is None or not clock.trading:
        return curve
    # Interest accrues on every day, so each expiry keeps its calendar discount factor.
    times, first = np.unique(snapshot.fields["maturity"][rows], return_index=True)
    expiries = snapshot.fields["expiry"][rows][first].astype("datetime64[D]")
    calendar_years = np.maximum(replace(clock, trading=False).years(expiries), times * 1e-3)
    return Curve(times, np.asarray(curve.integral(calendar_years)) / times)  # pyright: ignore
