"""Numbers as people write them: either decimal mark, grouped digits, signs and units."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxprice.errors import InputError

_MISSING = (
    r"(?i)[-–—−_.*?/ ]*|#.*|<empty>|<na>|n\.?/?[ad]\.?|nan|nat|null|none|nil|unch|missing|k\.a\."
)
_UNIT = r"(?:[A-Z]{0,2}[$€£¥₹₩₽]|(?i:usd|eur|gbp|gbx|chf|jpy|inr|sek|nok|dkk|cad|aud|hkd|kr|rs)\.?)"
_PLAIN = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?"
_AMBIGUOUS = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
_POINT = r"[-+]?(?:\d*|[1-9]\d{0,2}(?:,\d{2,3})*,\d{3})(?:\.\d*)?(?:[eE][-+]?\d{1,3})?"
_COMMA = r"[-+]?(?:\d*|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d*)?(?:[eE][-+]?\d{1,3})?"


def distinct(column: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """Codes and distinct values, so that each spelling is parsed once."""
    codes, values = pd.factorize(column)
    return codes, pd.Series(values, dtype="str")


def matches(column: pd.Series, pattern: str) -> np.ndarray:
    """Which cells match a pattern from end to end."""
    if (cells := _few(column)) is None:
        return column.str.fullmatch(f"(?:{pattern})").to_numpy(bool)
    return np.array([*map(re.compile(pattern).fullmatch, cells)], bool)


def contains(column: pd.Series, pattern: str) -> np.ndarray:
    """Which cells hold a pattern."""
    if (cells := _few(column)) is None:
        return column.str.contains(pattern).to_numpy(bool)
    return np.array([*map(re.compile(pattern).search, cells)], bool)


def replaced(column: pd.Series, pattern: str, replacement: str) -> pd.Series:
    """The cells, with a pattern replaced."""
    if (cells := _few(column)) is not None and not any(map(re.compile(pattern).search, cells)):
        return column
    return column.str.replace(pattern, replacement, regex=True)


def is_missing(column: pd.Series) -> np.ndarray:
    """Which cells are empty or hold a mark for a missing value."""
    return matches(column, _MISSING)


def looks_numeric(column: pd.Series) -> np.ndarray:
    """Which cells are numbers under either decimal mark."""
    bare = _bare(column)
    return matches(bare, f"{_POINT}|{_COMMA}") & contains(bare, r"^[^eE]*\d")


def decimal_mark(columns: Iterable[pd.Series]) -> str | None:
    """The decimal mark that most of the unambiguous numbers use, if any does."""
    bare = _bare(pd.concat([pd.Series([], dtype="str"), *columns]))
    bare = bare[~matches(bare, _AMBIGUOUS)]
    point, comma = matches(bare, _POINT), matches(bare, _COMMA)
    lead = (point & ~comma).sum() - (comma & ~point).sum()
    return None if lead == 0 else "." if lead > 0 else ","


def parse_numbers(column: pd.Series, decimal: str | None, *, strict: bool = False) -> np.ndarray:
    """Read a text column as floats, with NaN for what is not a finite number.

    Args:
        column: Text cells, indexed by line number.
        decimal: The mark that settles cells such as `1,234`. With `None` they are refused.
        strict: Whether a cell that can only be read with the other mark is unreadable.
    """
    codes, text = distinct(column)
    if decimal == "." and matches(text, f"{_PLAIN}|").all():
        return _floats(text, (text != "").to_numpy(bool))[codes]

    bare = _bare(text)
    ambiguous = matches(bare, _AMBIGUOUS)
    if decimal is None and ambiguous.any():
        first = int(ambiguous[codes].argmax())
        raise InputError(
            f"The number {column.iloc[first]!r} on line {column.index[first]:,} is ambiguous: "
            "nothing in the file shows whether its mark is for decimals or for thousands. Name "
            "the decimal mark with decimal=."
        )
    point, comma = matches(bare, _POINT), matches(bare, _COMMA)
    use_comma = comma if decimal == "," else comma & ~point
    readable = (comma if decimal == "," else point) if strict else point | comma
    as_comma = bare.str.replace(".", "", regex=False).str.replace(",", ".", regex=False)
    plain = as_comma.where(use_comma, bare.str.replace(",", "", regex=False))
    values = _floats(plain, readable & matches(plain, _PLAIN))
    return np.where(contains(text, "[%％]"), values / 100, values)[codes]


def _few(column: pd.Series) -> list[str] | None:
    """The cells of a small sample, which `re` searches faster than pandas compiles a pattern."""
    if len(column) > 1000:
        return None
    cells = np.asarray(column.array).tolist()
    return cells if all(isinstance(cell, str) and len(cell) <= 100 for cell in cells) else None


def _floats(text: pd.Series, readable: np.ndarray) -> np.ndarray:
    values = text.where(readable, "nan").astype("float64[pyarrow]").to_numpy(float, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def _bare(text: pd.Series) -> pd.Series:
    """Strip a number of everything but its sign, digits, marks and exponent."""
    if not contains(text, "[^-+.,0-9]|[0-9]-$").any():
        return text
    if contains(text, "[^ -~]").any():
        text = text.str.normalize("NFKC").str.replace("[−–]", "-", regex=True)
    for pattern, replacement in (
        (r'^="(.*)"$|^\'(.*)$', r"\1\2"),  # A spreadsheet's ways to keep a number as text.
        (r"^([\d.,]*\d) ?[s*]$|^([\d,]*[.,]\d+) ?S$", r"\1\2"),  # The mark of a settlement price.
        (rf"^(?:{_UNIT} ?)?\((.*)\)$|^(.*\d)-$", r"-\1\2"),
        (rf"^([-+]?) ?{_UNIT} ?| ?(?:{_UNIT}|%)$", r"\1"),
        (r"(\d)[ '’](\d{3})", r"\1\2"),
        (r"(\d)[ '’](\d{3})", r"\1\2"),  # Matches cannot overlap, so each pass takes every other.
    ):
        text = replaced(text, pattern, replacement)
    return text
