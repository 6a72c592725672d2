"""Options that are described in words, in any order, as in `100 (Weeklys) 5 APR 24 80 CALL`.

A description is taken apart by what each piece looks like: the type, the multiplier, the expiry
and the strike. The words that remain name the underlying. Symbols are left to their grammars.
"""

import datetime as dt
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxprice.data.cells.dates import is_date, readings
from jaxprice.data.cells.numbers import contains, distinct, replaced
from jaxprice.data.cells.symbols import parse_symbols
from jaxprice.data.chains.exchanges import INDEX_CALENDARS

_BLANK = {
    **dict.fromkeys(("root", "date", "other_date", "calendar"), ""),
    **{"kind": 0, "strike": np.nan, "exact": True, "multiplier": np.nan},
    **dict.fromkeys(("by_rule", "weekly", "adjusted"), False),
}
_MONTH = r"(?:JAN|FEB|MAR|APR|MAY|JUN|JUL|AUG|SEP|OCT|NOV|DEC|MRZ|MAI|OKT|DEZ)[A-Z]{0,6}"
_DAY, _YEAR = r"\d\d?(?:ST|ND|RD|TH)?", r"(?:20\d\d|\d\d)"
# From whole dates to those that lack the day or the year.
_DATES = [
    re.compile(rf"(?<![\w.$/])(?:{pattern})(?![\w/]|[.,]\d)")
    for pattern in (
        rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]{_YEAR}|20\d{{6}}",
        rf"{_DAY}[- ]?{_MONTH}[- ]?'?{_YEAR}",
        rf"{_MONTH}[-. ]*{_DAY}(?:, ?| '?|'|-){_YEAR}",
        r"[0-4]\d[01]\d[0-3]\d",
        rf"{_MONTH}[- ]?'?(?:20\d\d|{_DAY})|{_DAY}[- ]?{_MONTH}"
        rf"|\d\d?/{_YEAR}|\d\d?/\d|20\d\d[01]\d",
    )
]
_KIND = re.compile(r"\b(?:CALL|PUT)S?\b|(?<=\d)(?:CALL|PUT)\b")
_LETTER = re.compile(r"(?<=[\d ])[CP]E?(?![\w.&'])|(?<![\w.&])[CP](?=\$?\d)|^[CP](?= )")
_NUMBER = re.compile(r"(?<![\w.])([$@€£] ?)?(\d[\d,]*(?:\.\d+)?|\.\d+)(?![\w%])")
# thinkorswim begins with the multiplier. That of an option on a future is written 1/50.
_LEADING = re.compile(
    rf"^(?:(?P<root>[$/]?[A-Z][\w./:]*) )?(?P<size>(?:\d+/)?\d+) (?P<remarks>(?:\([^)]*\) )*)"
    rf"(?P<day>\d\d? )?(?P<month>{_MONTH})(?P<week>[1-5])? (?P<year>\d\d) (?:[(\[/]\S* )*"
    r"(?P<strike>[\d,]*\.?\d+) (?P<kind>CALL|PUT|C|P)\b"
)
_PADDED_OCC = r"^([A-Z]+)(?:-+|[ _]*20)(\d\d[01]\d[0-3]\d[CP][\d.]+)$"
# A side or a size before the ticker, as in "SELL 2 XYZ".
_ORDER = re.compile(
    rf"^(?:(?:BUY|SELL|BOT|SOLD|LONG|SHORT) )?[-+]?\d+X? (?!{_MONTH}|CALL|PUT|[CP] )(?=[A-Z])"
)
_SHARES = re.compile(r"\((\d+) ?(?:SHS|SHARES)\)|\b(?:X|MULT\w*:? ?)(\d+)\b")
_ADJUSTED = re.compile(r"\b(?:ADJ|ADJUSTED|NON-? ?STANDARD|NS)\b")
_FILLER = re.compile(
    r"\b(?:EXP\w*|STRIKE|OPTIONS?|OPT|BUY|SELL|WEEKLYS?|MONTHLY|QUARTERLYS?|LONG|SHORT|EQUITY|INDEX|USD|US|AT"
    r"|ON|OF|FOR|AMERICAN|EUROPEAN)\b|@[A-Z]+|\(.*?\)|\[.*?\]|[|:;,]|(?<!\w)[-$@+]+(?![\w])"
)
_MAY_BE_AN_OPTION = r"(?i)\d.*(?:call|put|[\d ][cp]e?\b)|(?:call|put|\b[cp]\b).*\d|\b[cp]\$?\d"


def parse_contracts(column: pd.Series) -> pd.DataFrame:
    """Take symbols and descriptions apart.

    Returns:
        For each cell, the fields of `parse_symbols`, whose `date` may lack its day or its year.
        Also the `multiplier`, whether the date is `by_rule` and not stated, and whether the
        contract is `weekly` or `adjusted`.
    """
    codes, texts = distinct(column)
    found = parse_symbols(replaced(texts, _PADDED_OCC, r"\1\2")).drop(columns="venue")
    # Others write XYZ19APR24C55 too, and India's calendar would make their multiplier 1.
    is_indian = contains(texts, r"(?i)^OPT|[CP]E[\d.]*$") | found["root"].isin(INDEX_CALENDARS)
    found["calendar"] = found["calendar"].where((found["calendar"] != "XBOM") | is_indian, "")
    found = found.assign(**{name: x for name, x in _BLANK.items() if name not in found})
    # A grammar takes a multiplier for a root, and passes over whatever follows the contract.
    unread = (found["kind"] == 0) | contains(texts, r"^(?:\S+ )?[\d/]+ .* .* ")
    unread |= found["root"].isin(["CALL", "PUT", "LONG", "SHORT", "BUY", "SELL"])
    rows = np.flatnonzero(unread & contains(texts, _MAY_BE_AN_OPTION))
    read = {row: fields for row in rows if (fields := _described(texts[row].upper()[:200]))}
    read = {
        row: _BLANK | fields
        for row, fields in read.items()
        if "multiplier" in fields or not found["kind"][row] or not found["root"][row].isdigit()
    }
    if read:
        found = pd.concat([found.drop(index=list(read)), pd.DataFrame(read.values(), list(read))])
        found = found.sort_index()
    upper = texts.str.upper()
    for row in np.flatnonzero(
        (found["kind"] != 0) & contains(upper, _SHARES.pattern.replace("(\\d", "(?:\\d"))
    ):
        shares: Any = _SHARES.search(upper[row])
        found.loc[row, "multiplier"] = float(shares[1] or shares[2])
    found["adjusted"] |= (found["kind"] != 0) & contains(upper, rf" .*{_ADJUSTED.pattern}")
    found["weekly"] |= contains(upper, r"WEEKLY|QUARTERLY|\[PM\]")
    return found.iloc[codes].reset_index(drop=True)


def _described(text: str) -> dict[str, Any] | None:
    text = re.sub(r"[\s_]+", " ", text.replace("’", "'")).strip()
    leading = _LEADING.match(text)
    # In "19 APR 24 25 CALL" the first number is a day.
    if leading and (
        leading["day"] or leading["remarks"] or not re.fullmatch(r"[0-3]?\d", leading["size"])
    ):
        return _after_a_multiplier(leading)
    text = _ADJUSTED.sub(" ", _SHARES.sub(" ", _ORDER.sub("", text)))
    kinds = list(_KIND.finditer(text)) or list(_LETTER.finditer(text))[-1:]
    if len({kind[0][0] for kind in kinds}) != 1:
        return None
    for kind in kinds:
        text = _blanked(text, kind, "|")
    fields = {"kind": 1 if kinds[0][0][0] == "C" else -1}
    for whole, pattern in zip([True] * 4 + [False], _DATES, strict=True):
        for date in pattern.finditer(text):
            if (is_date(date[0]) or not whole) and (rest := _strike_and_root(_blanked(text, date))):
                return fields | rest | {"date": date[0]}
    # With no expiry, "NASDAQ 100 COVERED CALL ETF" would pass for an option.
    rest = _strike_and_root(text)
    return fields | rest if rest and " " not in rest["root"] else None


def _blanked(text: str, found: re.Match[str], mark: str = " ") -> str:
    return text[: found.start()] + mark * len(found[0]) + text[found.end() :]


def _strike_and_root(text: str) -> dict[str, Any] | None:
    """The strike is the only number, or the only one with a currency or with decimals."""
    numbers = list(_NUMBER.finditer(re.sub(r"\(.*?\)", lambda x: " " * len(x[0]), text)))
    choices = numbers, [x for x in numbers if x[1]], [x for x in numbers if "." in x[2]]
    strike = next((found[0] for found in choices if len(found) == 1), None)
    if strike is None:
        return None
    words = [x for x in _FILLER.sub(" ", _blanked(text, strike)).split() if x != "100"]
    bracketed = re.search(r"\(([A-Z][A-Z./]{0,5}\d?)\)", text)
    is_ticker = bracketed and len(words) != 1 and bracketed[1] not in ("AM", "PM", "MINI")
    return {"strike": _number(strike[2]), "root": bracketed[1] if is_ticker else " ".join(words)}  # pyright: ignore


def _number(text: str) -> float:
    return float(re.sub(r",(\d\d?)$", r".\1", text.rstrip(",")).replace(",", ""))


def _after_a_multiplier(found: re.Match[str]) -> dict[str, Any] | None:
    """With no day, `APR 24` is the third Friday of April 2024, and `APR1 24` the first."""
    stamp = readings(f"{found['day'] or '1 '}{found['month']} {found['year']}").day_first
    if stamp is None:
        return None
    day = stamp.date()
    if not found["day"]:
        at_the_end = re.search("QUARTERLY|EOM", found["remarks"]) and not found["week"]
        day = last_weekday(day) if at_the_end else friday(day, int(found["week"] or 3))
    per, _, size = found["size"].rpartition("/")
    return {
        "kind": 1 if found["kind"][0] == "C" else -1,
        "strike": _number(found["strike"]),
        "root": (found["root"] or "").partition(":")[0],
        "date": str(day),
        "by_rule": not found["day"],
        "multiplier": 10.0 if "MINI" in found["remarks"] and size == "100" else float(size),
        "adjusted": per not in ("", "1"),
    }


def friday(month: dt.date, number: int = 3) -> dt.date:
    """A month's first Friday, or its second, and so on. Monthly options expire on the third."""
    return np.busday_offset(month.replace(day=1), number - 1, "forward", "Fri").astype(dt.date)


def last_weekday(month: dt.date) -> dt.date:
    """The last day of a month that is not on a weekend."""
    end = (np.datetime64(month, "M") + 1).astype("datetime64[D]") - 1
    return np.busday_offset(end, 0, "backward").astype(dt.date)
