"""The rows of one table of a statement, with each field taken from a column or from a symbol."""

import numpy as np
import pandas as pd

from jaxprice.data.cells.numbers import (
    contains,
    decimal_mark,
    distinct,
    is_missing,
    looks_numeric,
    matches,
    parse_numbers,
    replaced,
)
from jaxprice.data.cells.symbols import parse_kinds
from jaxprice.data.positions.descriptions import parse_contracts
from jaxprice.data.positions.sections import Section
from jaxprice.data.positions.vocabulary import ASSETS, LONG, NAMES, SHORT
from jaxprice.data.tables import overflowing

_TOTAL = r"(?i)(?:\w+ )?(?:sub-?|grand )?(?:totals?|totale|totaal|sum|summe|gesamt\w*|合计|合計):?"
_MAY_BE_A_TOTAL = r"(?i)\b(?:sub-?)?totals?\b|summe|gesamt|合计|合計|\bnet (?:liq|asset|account)"
_UNITS = r"(?i) ?(?:x|shares?|shs|contracts?|lots?|stk\.?|stück)$"


def read_rows(section: Section) -> pd.DataFrame:
    """Every line under the header. Which of them are positions is decided afterwards."""
    cells = _Cells(section)
    table, columns = section.table, section.columns
    names = {meaning: cells.text(meaning) for meaning in NAMES}
    contracts = _contracts(cells)
    labels = cells.columns("type", "asset", "side")

    kind = np.zeros(len(table.body), int)
    for column in cells.columns("type", "asset", "side"):
        numbered = matches(column, r"[-+]?\d.*") & (column.name not in columns.get("type", ()))
        kind = np.where((kind == 0) & ~numbered, parse_kinds(column), kind)
    strikes = cells.text("strike")
    suffixed = matches(strikes, r".*\d ?[CP]")
    kind = np.where(suffixed & (kind == 0), parse_kinds(strikes.str.slice(-1)), kind)
    strike = cells.parse(replaced(strikes, r"(\d) ?[CP]$", r"\1"))

    bid, ask = cells.price("bid"), cells.price("ask")
    mid = np.where(bid <= ask, (np.nan_to_num(bid) + ask) / 2, np.nan)
    mid = np.where(np.isnan(bid) & (ask > 0) & ("bid" in columns), np.nan, mid)
    price = (
        pd.Series(cells.price("mark")).fillna(pd.Series(mid)).fillna(pd.Series(cells.price("last")))
    )
    vol = cells.number("vol")
    in_percent = ~contains(cells.text("vol"), "%") & (np.median(vol[vol > 0].tolist() or [0]) > 3)
    styles = [*cells.columns("exercise"), *labels]
    stated = {
        style: np.any([contains(column, rf"(?i)\b{style}") for column in styles], axis=0)
        | matches(cells.text("exercise"), f"(?i){style[0]}|{style[:2]}|{style[:4]}")
        for style in ("american", "european")
    }

    leading = names["symbol"].where(names["symbol"] != "", cells.first_filled())
    is_total = np.any([matches(x, _TOTAL) for x in [leading, *names.values(), *labels]], axis=0)
    is_total &= matches(leading, _TOTAL) | price.isna().to_numpy()
    is_total |= contains(leading, _MAY_BE_A_TOTAL) & price.isna().to_numpy()
    details = cells.text("detail").str.lower()
    frame = pd.DataFrame(
        {
            "line": table.body.index,
            **{meaning: text.array for meaning, text in names.items()},
            **{x: cells.text(x).array for x in ("account", "currency", "date", "some_date")},
            "first_cell": cells.first_filled().array,
            "asset": _assets(labels, len(kind)),
            "stated_kind": kind,
            "stated_strike": strike,
            "has_strike": ~is_missing(strikes) & (strike != 0),
            "stated_expiry": cells.text("expiry").array,
            "stated_multiplier": cells.number("multiplier"),
            **{meaning: cells.number(meaning) for meaning in ("days", "years", "value")},
            **_quantities(cells, labels),
            "price": price.to_numpy(),
            "spot": cells.price("spot"),
            "vol": np.where(in_percent, vol / 100, vol),
            "exercise": np.select(list(stated.values()), list(stated), ""),
            "is_total": is_total,
            "is_lot": (details == "lot").to_numpy(bool) & (details == "summary").any(),
            "shifted": overflowing(table) & (table.grid.sheet is None and not table.grid.headed),
            "only_prices": not section.has_quantities,
            "table_title": section.title,
        }
    )
    frame["lone_number"] = cells.lone_number(frame["quantity"].isna() & frame["value"].isna())
    return pd.concat([frame, contracts.rename(columns={"date": "named_expiry"})], axis=1)


class _Cells:
    """A section's columns by meaning. Where several have one, the first that is filled counts."""

    def __init__(self, section: Section) -> None:
        self.table, self._columns = section.table, section.columns
        self._blank = pd.Series("", self.table.body.index, "str")
        self._cells = {p: self.table.body[p] for found in self._columns.values() for p in found}
        for position in (p for meaning in NAMES for p in self._columns.get(meaning, ())):
            if contains(self._cells[position], "[^ -~]").any():  # As from a web page.
                self._cells[position] = self._cells[position].str.normalize("NFKC")

    def columns(self, *meanings: str) -> list[pd.Series]:
        return [self._cells[p] for meaning in meanings for p in self._columns.get(meaning, ())]

    def text(self, meaning: str) -> pd.Series:
        found = self._blank
        for column in self.columns(meaning)[::-1]:
            found = column.where(
                ~is_missing(column) | ((column == "NA") & (meaning in NAMES)), found
            )
        return found

    def parse(self, column: pd.Series) -> np.ndarray:
        if column is self._blank:
            return np.full(len(column), np.nan)
        given = self.table.spelling.decimal
        mark = given or decimal_mark([distinct(column)[1][:200]]) or self.table.decimal
        return parse_numbers(column, mark, strict=given is not None)

    def number(self, meaning: str) -> np.ndarray:
        text = self.text(meaning)
        return self.parse(
            replaced(text, r"(?i)(\d) ?d(?:ays?)?$", r"\1") if meaning == "days" else text
        )

    def price(self, meaning: str) -> np.ndarray:
        """Some brokers sign a short position's price, and some mark a closing price with a C."""
        found = np.full(len(self._blank), np.nan)
        for column in self.columns(meaning)[::-1]:
            values = np.abs(self.parse(replaced(column, r"^[Cc] ?(\d)", r"\1")))
            found = np.where(((values > 0) | np.isnan(found)) & (values < 1e12), values, found)
        return found if meaning == "bid" else np.where(found > 0, found, np.nan)

    def first_filled(self) -> pd.Series:
        found = self._blank
        for position in self.table.positions[:4][::-1]:
            found = self.table.body[position].where(self.table.body[position] != "", found)
        return found

    def lone_number(self, wanted: pd.Series) -> np.ndarray:
        """The number on a line that has only one, such as a cash balance under no fitting name."""
        found = np.full(len(wanted), np.nan)
        for row in np.flatnonzero(wanted & contains(self.first_filled(), "(?i)cash"))[:100]:
            cells = self.table.body.iloc[row].astype("str")
            if (numbers := cells[looks_numeric(cells)]).nunique() == 1:
                found[row] = self.parse(numbers)[0]
        return found


def _contracts(cells: _Cells) -> pd.DataFrame:
    """What the first name that describes an option says, with the gaps filled from the others."""
    found = None
    for column in cells.columns(*NAMES) or [cells.text("symbol")]:
        other = parse_contracts(column).assign(named_by=column.array)
        if found is None:
            found = other
            continue
        is_better = (found["kind"] == 0) | ((found["date"] == "") & (other["date"] != ""))
        is_better &= other["kind"] != 0
        multiplier = found["multiplier"].fillna(other["multiplier"])
        adjusted = found["adjusted"] | other["adjusted"]
        found = pd.concat([found[~is_better], other[is_better]]).sort_index()
        found = found.assign(multiplier=multiplier, adjusted=adjusted)
    assert found is not None
    return found


def _assets(labels: list[pd.Series], size: int) -> np.ndarray:
    found = np.full(size, "", object)
    for column in labels:
        codes, texts = distinct(column)
        classes = np.select(
            [contains(texts, f"(?i){x}") for x in ASSETS.values()], list(ASSETS), ""
        )
        # Beside "Margin", "Cash" is the kind of account that holds the position.
        if contains(texts, "(?i)^margin").any():
            continue
        found = np.where(
            (found == "") | ((found == "cash") & (classes[codes] != "")), classes[codes], found
        )
    return found


def _quantities(cells: _Cells, labels: list[pd.Series]) -> dict[str, np.ndarray]:
    """The `quantity` as written, and the `side`: +1 or -1 where a word gives one."""
    size = len(cells.table.body)
    quantity, side = np.full(size, np.nan), np.zeros(size, int)
    is_written, is_money = np.zeros(size, bool), np.zeros(size, bool)

    def sides(column: pd.Series, long: str, short: str) -> np.ndarray:
        codes, texts = distinct(column)
        return (contains(texts, long).astype(int) - contains(texts, short))[codes]

    for column in (cells.columns("quantity") or cells.columns("amount"))[::-1]:
        bare = column
        if contains(column, r"[^-+.,\d]").any():
            long, short = (
                rf"(?i)^(?:{x}) ?[\d(+-]|[\d)] ?\(?(?:{x})\)?$"
                for x in ("long|buy|l|b", "short|sell|s")
            )
            side = np.where(side == 0, sides(column, long, short), side)
            words = "long|short|buy|sell|[lsb]"
            bare = replaced(column, rf"(?i)^(?:{words}) ?([\d(+-])", r"\1")
            bare = replaced(replaced(bare, rf"(?i)([\d)]) ?\(?(?:{words})\)?$", r"\1"), _UNITS, "")
        values = cells.parse(bare)
        counts = np.isfinite(values) & ((values != 0) | np.isnan(quantity))
        quantity = np.where(counts, values, quantity)
        is_written |= ~is_missing(column)
        is_money |= contains(column, "[$€£%]")
    if cells.columns("long", "short"):
        long, short = cells.number("long"), np.abs(cells.number("short"))
        texts = cells.text("long"), cells.text("short")
        unreadable = (np.isnan(long) & (texts[0] != "")) | (np.isnan(short) & (texts[1] != ""))
        filled = ((texts[0] != "") | (texts[1] != "")).to_numpy(bool)
        net = np.where(unreadable, np.nan, np.nan_to_num(long) - np.nan_to_num(short))
        quantity, is_written = np.where(filled, net, quantity), is_written | filled

    unknown = np.zeros(size, bool)
    for column in labels:
        found = sides(column, r"(?i)^(?:long|buy)\b", r"(?i)^(?:short|sell|sold|written)\b")
        found *= ~contains(column, "(?i)term")
        is_named = any(column.name == x.name for x in cells.columns("side"))
        exact = sides(column, f"(?i)^(?:{LONG})$", f"(?i)^(?:{SHORT})$")
        if is_named:
            found = np.where(found == 0, exact, found)
            other = (
                ~is_missing(column) & (parse_kinds(column) == 0) & (_assets([column], size) == "")
            )
            unknown |= (found == 0) & other & ~contains(column, "(?i)^(?:flat|margin)")
        side = np.where(side == 0, found, side)
    for column in cells.columns("description", "contract", "symbol"):
        # "Short" also begins the names of funds, so only an option's description counts.
        option = r"\b.*\d.*\b(?:call|put)s?\b|^(?:{0}) (?:call|put)\b.*\d"
        long, short = (f"(?i)^(?:{x}){option.format(x)}" for x in ("long|buy", "short|sell"))
        side = np.where(side == 0, sides(column, long, short), side)
    return {
        "quantity": quantity,
        "side": side,
        "unknown_side": unknown & (side == 0),
        "has_quantity": is_written,
        "is_money": is_money,
    }
