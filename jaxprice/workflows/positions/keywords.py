"""The keywords of `risk` that may be text, or differ by underlying."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from jaxprice.data.notes import listing, show
from jaxprice.data.positions.holdings import underlying_key
from jaxprice.errors import InputError
from jaxprice.market import CashDividends
from jaxprice.workflows.book import schedules
from jaxprice.workflows.commentary import Commentary
from jaxprice.workflows.values import number

PerUnderlying = float | str | Mapping[str | None, float | str] | None


def listed_dividends(text: str) -> CashDividends:
    """Cash dividends that are written out, as in `0.25:1;0.75:1`."""
    try:
        return CashDividends(*schedules.cash_dividends(text).T)
    except ValueError:
        form = schedules.DIVIDENDS_FORM["dividends"]
        raise InputError(f"dividends= takes a file, or {form}.") from None


def by_row(
    name: str,
    given: PerUnderlying,
    underlyings: pd.Series,
    with_options: Collection[str],
    commentary: Commentary,
) -> pd.Series:
    """A keyword's value for each row, and NaN where it gives none."""
    entries = dict(given) if isinstance(given, Mapping) else {} if given is None else {None: given}
    values = {key: number(name, str(x), commentary.warn) for key, x in entries.items()}
    if any(value <= 0 for value in values.values()):
        raise InputError(f"{name}= must be positive.")
    names = [x for x in underlyings.unique().tolist() if x != "cash"]
    keys = {underlying_key(x): x for x in names} if entries else {}
    rest, found = values.pop(None, np.nan), {}
    for ticker, value in values.items():
        if underlying_key(str(ticker)) not in keys:
            raise InputError(f"{name}= names {show(ticker)}, but the book holds {listing(names)}.")
        found[keys[underlying_key(str(ticker))]] = value
    others = [x for x in with_options or names if x not in found]
    if name == "spot" and rest > 0 and len(others) > 1:
        raise InputError(f"One spot cannot serve {listing(others)}. Give spot= for each by ticker.")
    return underlyings.map(dict.fromkeys(others, rest) | found).astype(float)
