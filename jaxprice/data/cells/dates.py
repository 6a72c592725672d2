"""Dates and times in their usual spellings. Day-or-month is never guessed.

Of the 21 spellings in the tests, dateutil misreads or refuses 9, and dateparser 4. Neither says
when a date could be read both ways.
"""

import datetime as dt
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxprice.data.cells.numbers import distinct
from jaxprice.data.notes import show
from jaxprice.errors import InputError

# English, German, French, Spanish, Italian, Portuguese, Dutch and the Nordic languages.
_MONTH_NAMES = (
    "january januar janvier enero gennaio janeiro januari janner",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt marts",
    "april avril abril aprile",
    "may mai mayo maggio maio mei maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro desember",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"
}
_NEW_YORK = "America/New_York"
_ZONES = {
    **dict.fromkeys(("et", "est", "edt"), _NEW_YORK),
    **dict.fromkeys(("ct", "cst", "cdt"), "America/Chicago"),
    **dict.fromkeys(("pt", "pst", "pdt"), "America/Los_Angeles"),
    **dict.fromkeys(("cet", "cest", "mez", "mesz"), "Europe/Berlin"),
    **dict.fromkeys(("z", "utc", "gmt"), "UTC"),
    "ist": "Asia/Kolkata",
    "jst": "Asia/Tokyo",
    "hkt": "Asia/Hong_Kong",
    "bst": "Europe/London",
}
_TIME = re.compile(
    r"(?:t|\b|(?<=-\d\d))(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?(?:([ap])\.?m\b\.?)?"
    rf" ?({'|'.join(_ZONES)})?\b ?(?:([-+−])(\d\d?)(?::?(\d\d))?)?"
    r"(?:(?<= )[a-z]{1,4}$)?"  # A zone that is not known, which leaves the time as written.
)
_FILLER = re.compile(
    r"\(.*\)|:[wm]$|(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:at|de|of|um|uhr|am|pm|a|as|las?|alle|ore|om|kl)\b"
    r"|\b(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b"
)
_DATE_IN_TEXT = re.compile(
    r"(?<![\d.,])(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)|(?:19|20)\d{6}"
    r"|\d{4}[年년] ?\d\d?[月월] ?\d\d?[日일]|\d\d? de [^\W\d_]{3,10}\.? de \d{4}"
    r"|\d\d?\.?[- ]?[^\W\d_]{3,9}\.?[- ,]{0,2}'?(?:\d{4}|\d\d)"
    r"|\b[^\W\d_]{3,9}-\d\d?-\d{4}"
    r"|\b[^\W\d_]{3,9}\.? \d\d?(?:st|nd|rd|th)?,? '?(?:\d{4}|\d\d))(?![\d:]|[.,]\d)"
    r"(?:[ ,@T]+(?:(?:at|um|à|às|a las?|alle ore|om|kl\.?) )?\d\d?:\d\d(?::\d\d)?"
    r"(?: ?[AP]\.?M\b\.?)?(?: ?(?-i:[A-Z]{1,4})\b)?(?:[-+−]\d\d?(?::?\d\d)?)?)?",
    re.IGNORECASE,
)


class Readings(NamedTuple):
    """A date read day first and month first. They differ only for the likes of 03/04/2025."""

    day_first: dt.datetime | None
    month_first: dt.datetime | None


@lru_cache(maxsize=4096)
def readings(text: str) -> Readings:
    """Every way to read the text as a date, with its time and zone if it has them."""
    try:
        found = _readings(text) if len(text) <= 60 else (None, None)
    except (ValueError, OverflowError, OSError):
        return Readings(None, None)
    return Readings(*(stamp if stamp and 1900 <= stamp.year < 2200 else None for stamp in found))


def is_date(text: str) -> bool:
    """Whether the text can be read as a date."""
    return any(readings(text))


def dates_in(text: str) -> list[re.Match[str]]:
    """The dates written inside a line of text."""
    found, position = [], 0
    while match := _DATE_IN_TEXT.search(text, position, 500):
        real = is_date(match[0])
        found += [match] if real else []
        position = match.end() if real else match.start() + 1
    return found


def day_order(texts: Iterable[str]) -> bool | None:
    """Whether days come first, going by the dates that can be read only one way."""
    found = [readings(text) for text in texts]
    day_first = any(day and not month for day, month in found)
    month_first = any(month and not day for day, month in found)
    return None if day_first == month_first else day_first


def parse_stamp(text: str, dayfirst: bool | None, where: str = "") -> dt.datetime | None:
    """Read one date. Raises if it is ambiguous and `dayfirst` is `None`."""
    day, month = readings(text)
    if day and month and day != month:
        if dayfirst is None:
            raise InputError(
                f"The date {show(text)}{where} is ambiguous: it could be {day:%d %B %Y} or "
                f"{month:%d %B %Y}. Settle it with dayfirst=, or write it as YYYY-MM-DD."
            )
        return day if dayfirst else month
    return day or month


def parse_stamps(
    column: pd.Series, dayfirst: bool | None
) -> tuple[np.ndarray, list[dt.datetime | None]]:
    """Read a column as codes into a list of distinct dates."""
    codes, texts = distinct(column)
    first_lines = column.index[np.unique(codes, return_index=True)[1]]
    return codes, [
        parse_stamp(text, dayfirst, f" on line {line}")
        for text, line in zip(texts.tolist(), first_lines.tolist(), strict=True)
    ]


def parse_days(column: pd.Series, dayfirst: bool | None) -> np.ndarray:
    """Read a column as calendar days, with NaT for what is not a date."""
    codes, stamps = parse_stamps(column, dayfirst)
    return np.array([stamp and calendar_day(stamp) for stamp in stamps], "datetime64[D]")[codes]


def calendar_day(stamp: dt.datetime) -> dt.date:
    """The day as written, except that a US evening given in UTC stays on its own day."""
    if stamp.utcoffset() == dt.timedelta(0) and dt.time(0) < stamp.time() < dt.time(3):
        return stamp.date() - dt.timedelta(1)
    return stamp.date()


def given_stamp(value: object, keyword: str, dayfirst: bool | None) -> dt.datetime:
    """Read a date that the caller passed, as text or as any date object."""
    stamp = parse_stamp(str(value).strip(), dayfirst, f" given for {keyword}=")
    if stamp is None:
        raise InputError(f"{keyword}= takes a date such as 2025-03-21, not {show(value)}.")
    return stamp


def _readings(text: str) -> tuple[dt.datetime | None, ...]:
    if re.fullmatch(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:[\d:.]+(?:Z|[-+][\d:]+)?)?", text):
        return (dt.datetime.fromisoformat(text),) * 2
    text = unicodedata.normalize("NFKD", re.sub("[年月日년월일]", " ", text))
    text = "".join(letter for letter in text if not unicodedata.combining(letter)).lower().strip()
    if re.fullmatch(r"\d{5,}(?:[.,]\d*)?(?:e\+?\d\d?)?", text):
        return (_from_number(text.replace(",", ".")),) * 2

    time = dt.time()
    if clock := _TIME.search(text):
        time, text = _time(clock), f"{text[: clock.start()]} {text[clock.end() :]}"
    parts = re.findall(r"\d+|[^\W\d_]+", _FILLER.sub(" ", text))
    if len(parts) == 1 and len(parts[0]) == 8:
        parts = [parts[0][:4], parts[0][4:6], parts[0][6:]]
    if len(parts) != 3:
        return None, None
    words = [part for part in parts if not part.isdigit()]
    if words:
        numbers = [part for part in parts if part.isdigit()]
        if len(words) > 1 or words[0] not in _MONTHS:
            return None, None
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        return (_combine(year, _MONTHS[words[0]], day, time),) * 2
    if len(parts[0]) == 4:
        return (_combine(parts[0], parts[1], parts[2], time),) * 2
    day_first = _combine(parts[2], parts[1], parts[0], time)
    if re.search(r"\d\. ?\d+\.", text) and day_first:  # Dots are the European way.
        return day_first, day_first
    return day_first, _combine(parts[2], parts[0], parts[1], time)


def _combine(year: str, month: str | int, day: str, time: dt.time) -> dt.datetime | None:
    if len(year) not in (2, 4):
        return None
    century = 0 if len(year) == 4 else 2000 if int(year) < 60 else 1900
    try:
        return dt.datetime.combine(dt.date(century + int(year), int(month), int(day)), time)
    except ValueError:
        return None


def _time(clock: re.Match[str]) -> dt.time:
    from zoneinfo import ZoneInfo

    hour, minute, second, half, name, sign, hours, minutes = clock.groups()
    zone = ZoneInfo(_ZONES[name]) if name else None
    if sign:
        offset = dt.timedelta(hours=int(hours), minutes=int(minutes or 0))
        zone = dt.timezone(-offset if sign != "+" else offset)
    hour = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    return dt.time(hour, int(minute), int(second or 0), tzinfo=zone)


def _from_number(text: str) -> dt.datetime | None:
    """YYYYMMDD, YYMMDD, a spreadsheet's serial number, or Unix time in any unit."""
    number = float(text)
    digits = str(int(number))
    if len(digits) == 5:
        if not 20_000 < number < 70_000:
            return None
        return dt.datetime(1899, 12, 30) + dt.timedelta(seconds=round(number * 86_400))
    if len(digits) in (6, 8):
        return _combine(digits[:-4], digits[-4:-2], digits[-2:], dt.time())
    if len(digits) == 14:
        return dt.datetime.strptime(digits, "%Y%m%d%H%M%S")
    for unit in (1, 1e3, 1e6, 1e9):
        if 1e8 <= number / unit < 5e9:
            return dt.datetime.fromtimestamp(round(number / unit), dt.UTC)
    return None
