"""Find the table in a file: its header, its rows, and how it spells numbers and dates."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate

import numpy as np
import pandas as pd

from jaxprice.data.cells import dates, numbers
from jaxprice.data.cells.headers import Vocabulary, squash
from jaxprice.data.files.grid import EmptyTableError, Grid, Spelling
from jaxprice.data.files.sources import Source, load
from jaxprice.data.notes import Notes, count, listing, show
from jaxprice.errors import InputError

HeaderScore = Callable[[Sequence[str]], float]

_SEARCHED_ROWS = 200
_WORDY = re.compile(r"[^\W\d_]|\D*$")
_TOTAL = r"(?i)(?:grand |sub)?(?:totals?|totale|totaal|sum|summe|gesamt|合计|合計)\b.{0,20}|#.* .*"


@dataclass(frozen=True)
class Table:
    """The text cells under a header, indexed by line number, and the lines above it."""

    header: list[str]
    body: pd.DataFrame
    titles: pd.DataFrame
    grid: Grid
    spelling: Spelling
    notes: Notes
    evidence: list[bool] = field(default_factory=list)  # That days come first, from elsewhere.

    @property
    def positions(self) -> range:
        """The numbers of the columns."""
        return range(len(self.header))

    def first_line(self, rows: np.ndarray) -> int:
        """The line of the first of some rows."""
        return int(self.body.index[rows][0])

    def sample(self, position: int, size: int = 60) -> pd.Series:
        """Cells from all along a column that are not missing."""
        column = self.body[position]
        cells = column.take(self._wide_rows[:: len(self._wide_rows) // size + 1])
        if len(cells) < len(self._wide_rows) and numbers.is_missing(cells).mean() > 0.9:
            cells = column.take(self._wide_rows)
        cells = cells[~numbers.is_missing(cells)]
        return cells.iloc[:: len(cells) // size + 1]

    def holds_numbers(self, position: int) -> bool:
        """Whether a column is mostly numbers."""
        cells = self.sample(position)
        return numbers.looks_numeric(cells).sum() > len(cells) / 2

    def holds_dates(self, position: int) -> bool:
        """Whether a column is mostly dates."""
        cells = self.sample(position)
        return sum(map(dates.is_date, cells)) > len(cells) / 2

    def numbers(self, position: int) -> np.ndarray:
        """A column as floats."""
        column, given = self.body[position], self.spelling.decimal
        return numbers.parse_numbers(column, given or self.decimal, strict=given is not None)

    def days(self, position: int) -> np.ndarray:
        """A column as calendar days."""
        return dates.parse_days(self.body[position], self.dayfirst(position))

    def dayfirst(self, position: int | None = None) -> bool | None:
        """The order of day and month, by the column's own dates, the caller or other dates."""
        given = self.spelling.dayfirst
        shown = None if position is None else dates.day_order(self._slashed(position))
        if shown is None and given is not None:
            return given
        if shown is None:
            shown = self.evidence[0] if self.evidence else self._day_order
        if shown is not None and position is not None and self._slashed(position):
            first, second = ("day", "month") if shown else ("month", "day")
            self.notes.add(f"Dates put the {first} before the {second}, as the file shows.")
        return shown

    def locate(
        self, vocabulary: Vocabulary, columns: Mapping[str, str] | None = None
    ) -> dict[str, int]:
        """The best column for each meaning. `columns` overrides the guesses."""
        given = {meaning: found[0] for meaning, found in self.mapped(columns, vocabulary).items()}
        found = [
            (match[1], position, match[0])
            for position, name in enumerate(self.header)
            if position not in given.values() and (match := vocabulary.look_up(name))
        ]
        return {meaning: position for _, position, meaning in sorted(found, reverse=True)} | given

    def mapped(
        self, columns: Mapping[str, str] | None, vocabulary: Vocabulary, prefixes: str = ""
    ) -> dict[str, list[int]]:
        """Check the caller's mapping of meanings to names, and find the columns that it names."""
        known = [f"{prefix}{m}" for prefix in ["", *prefixes.split()] for m in vocabulary.meanings]
        positions = {}
        for meaning, name in (columns or {}).items():
            if meaning not in known and name in known:
                meaning, name = name, meaning  # Written as for DataFrame.rename.
            if meaning not in known:
                raise InputError(
                    f"columns= maps a meaning to a column's name, and {show(meaning)} is "
                    f"not one of the meanings: {', '.join(vocabulary.meanings)}."
                )
            for form in (str, squash):
                found = [i for i, cell in enumerate(self.header) if form(cell) == form(str(name))]
                if found:
                    positions[meaning] = found
                    break
            else:
                raise InputError(f"There is no column {show(name)}. {self.describe()}")
        return positions

    def describe(self) -> str:
        """A sentence that lists the columns, for a refusal."""
        return f"The columns are: {listing(filter(None, self.header), 25)}."

    def note_unused(self, used: Iterable[int]) -> None:
        """List the columns that nothing was read from."""
        if unused := dict.fromkeys(self.header[i] for i in self.unused(used) if self.header[i]):
            self.notes.add(f"Columns not used: {listing(unused, 40)}.")

    def unused(self, used: Iterable[int]) -> list[int]:
        """The other columns."""
        return sorted(set(self.positions).difference(used))

    def keep(self, rows: np.ndarray, what: str) -> "Table":
        """Keep some rows, and note the lines of the others."""
        if rows.all():
            return self
        lines = self.body.index[~rows]
        self.notes.add(f"Skipped {count(len(lines), 'line')} with no {what}: {listing(lines)}.")
        return replace(self, body=self.body[rows])

    @cached_property
    def decimal(self) -> str | None:
        """The decimal mark that the numbers show, or else the one that the format implies."""
        for step in (len(self.body) // 200 + 1, len(self.body) // 20_000 + 1):
            rows = self.body.iloc[::step]
            if shown := numbers.decimal_mark(rows[position] for position in rows):
                if shown == ",":
                    self.notes.add("Numbers have a decimal comma.")
                return shown
        return self.grid.decimal

    @cached_property
    def _wide_rows(self) -> np.ndarray:
        """The positions of the rows that are more than a heading or a remark."""
        filled = (self.body != "").to_numpy(bool).sum(axis=1)
        return np.flatnonzero(filled >= min(2, filled.max()))

    @cached_property
    def _day_order(self) -> bool | None:
        titles = [m[0] for cell in self.titles.to_numpy().flat for m in dates.dates_in(cell)]
        columns = [text for position in self.positions for text in self._slashed(position)]
        return dates.day_order(titles + columns)

    def _slashed(self, position: int) -> list[str]:
        column = self.body[position]
        found = numbers.contains(column, r"^(?:[A-Za-z]+,? )?(?:[0-9][0-9]?[-/ ]){2}[0-9][0-9]")
        if not found.any():
            return []
        return numbers.replaced(column[found], r"[ T]\d\d?:.*", "").unique().tolist()


def find_table(
    source: Source,
    spelling: Spelling,
    score: HeaderScore,
    notes: Notes,
    part: Callable[[Grid], str] = lambda _: "",
) -> Table:
    """Read a source and take as its header the first of the rows that score highest.

    `part` names the part of a table that a worksheet holds, if it holds only a part.
    """
    grids = [grid for grid in load(source, spelling, notes) if grid.cells.size]
    found = [entry for grid in grids if (entry := best_header(grid, score))]
    if not found:
        raise EmptyTableError("The file is empty: it has no header and no rows.")
    best, line, grid = max(found, key=lambda entry: (entry[0], len(entry[2].cells)))
    rivals = [entry for entry in found if entry[0] >= best > 0]
    if len(rivals) > 1:
        line, grid = rivals[0][1], _joined_sheets(rivals, part, notes)
    elif len(found) > 1:
        notes.add(f"Read the sheet {show(grid.sheet)}; sheet= chooses another.")

    cells = grid.cells
    filled = cells != ""
    cells = cells.loc[filled.any(axis=1), filled.any(axis=0)]
    cells = cells.set_axis(range(cells.shape[1]), axis=1)
    written = [str(name) for name in cells.loc[line]]
    header = [re.sub(r"\s+", " ", name) for name in written]
    titles, body = cells[cells.index < line], cells[cells.index > line]
    if not best and any(len(name) > 7 and dates.is_date(name) for name in header):
        raise InputError(f"The file has no header: line {line} holds data. Add the columns' names.")
    if len(titles):
        notes.add(f"The header is on line {line}.")
    body = _without_repeated_headers(body, written, notes)
    table = Table(header, body, titles, grid, spelling, notes)
    if len(body):
        table = table.keep(~numbers.matches(body[0], _TOTAL), "data, only a total or a comment")
    if not len(table.body):
        # Only a header that is recognised shows that the table is empty, and not something else.
        error = EmptyTableError if best else InputError
        raise error(f"The file has a header but no rows. {table.describe()}")
    return table


def known_names(vocabulary: Vocabulary, columns: Mapping[str, str] | None = None) -> HeaderScore:
    """Score a row by how many different meanings its cells name."""
    given = {squash(str(name)) for pair in (columns or {}).items() for name in pair}

    def score(row: Sequence[str]) -> float:
        names = {cell for cell in row if cell}
        meanings = {squash(n) if squash(n) in given else vocabulary.meaning(n) for n in names}
        return len(meanings - {None})

    return score


def read_table(
    source: Source,
    *,
    expect: Iterable[str] = (),
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read any table: CSV and its relatives, xlsx, Parquet, JSON or a DataFrame.

    Title lines, repeated headers and empty rows are left out. In a column of numbers, `5%` is
    0.05, a mark for a missing value is NaN, and an unreadable cell keeps its text.

    Args:
        source: A path, `"-"` for standard input, an open file or a DataFrame.
        expect: Column names that help to tell the header from the lines above it.
        dayfirst: Accepted as by the other readers. Dates stay text here.
        decimal: `"."` or `","`, where the numbers do not show which is the decimal mark.
        encoding: The text encoding, where it is not detected correctly.
        sheet: The worksheet, where a workbook has several tables.

    Returns:
        The rows under their own headers, indexed by line number. `attrs["notes"]` lists what
        was guessed. Where a row of units stood under the header, `attrs["units"]` holds them.

    Example:
        >>> import io, jaxprice as jp
        >>> jp.data.read_table(io.BytesIO(b"type;vol\\nput;20,5%"))["vol"].tolist()
        [0.205]
    """
    notes = Notes()
    score = known_names(Vocabulary(dict.fromkeys(expect, "")))
    table = find_table(source, Spelling(dayfirst, decimal, encoding, sheet), score, notes)
    check_width(table)
    numeric = [position for position in table.positions if table.holds_numbers(position)]
    first = table.body.iloc[0][numeric]
    units = {}
    if len(numeric) > 1 and not first.str.contains(r"\d").any() and first.any():
        units = {table.header[i]: unit for i, unit in zip(numeric, first, strict=True) if unit}
        table = table.keep(np.arange(len(table.body)) > 0, "numbers, only their units")
    columns = []
    for position in table.positions:
        text = table.body[position]
        missing = numbers.is_missing(text)
        # A leading zero or a very long run of digits is an identifier, which a float would spoil.
        if numbers.matches(text, r"0\d+|\d{16,}").any() or position not in numeric:
            columns.append(text.mask(missing if missing.all() else text == ""))
            continue
        values = pd.Series(table.numbers(position), index=text.index)
        unreadable = values.isna() & ~missing
        if unreadable.any():
            values = values.astype(object).mask(unreadable, text)
        elif numbers.matches(text, r"-?\d+").all():
            values = values.astype("int64")
        columns.append(values)
    frame = pd.concat(columns, axis=1)
    frame.columns = [name or f"column_{i + 1}" for i, name in enumerate(table.header)]
    frame.index.name = "line"
    frame.attrs["notes"] = tuple(notes)
    if units:
        frame.attrs["units"] = units
    return frame


def overflowing(table: Table) -> np.ndarray:
    """Which rows have cells beyond the header's last name, and so may be shifted."""
    named = [position for position, name in enumerate(table.header) if name]
    return (table.body.iloc[:, max(named, default=0) + 1 :] != "").any(axis=1).to_numpy(bool)


def check_width(table: Table) -> None:
    """Refuse a table in which a separator has split a value."""
    extra = overflowing(table)
    if extra.any() and table.grid.sheet is None and not table.grid.headed:
        raise InputError(
            f"Line {table.first_line(extra):,} has more fields than the header. A value "
            "may hold the separator without quotation marks, as in 1,234.5 or 12,5."
        )


def best_header(grid: Grid, score: HeaderScore) -> tuple[float, int, Grid] | None:
    """The best row's score and line, and the grid, in which a header of two rows is joined."""
    top = grid.cells.iloc[: _SEARCHED_ROWS * 5]
    top = top[(top != "").any(axis=1)].iloc[:_SEARCHED_ROWS]
    if not len(top):
        return None
    rows = top.to_numpy()
    filled = rows != ""
    wordy = np.array([[bool(_WORDY.match(cell)) for cell in row] for row in rows])
    names = (wordy & filled).sum(axis=1)
    candidates = np.flatnonzero(names > filled.sum(axis=1) / 2).tolist()
    candidates = sorted({0, *candidates, *range(min(len(rows), 12))})
    scores = [score(rows[position].tolist()) for position in candidates]
    best = candidates[int(np.argmax(scores))]
    # A header of two rows: the best row is one of them, and together they name more.
    for lower in {best, best + 1} & set(range(1, len(rows))) if not grid.headed else ():
        both = slice(lower - 1, lower + 1)
        if filled[both].sum(axis=1).min() > 1 and (wordy[both].all(axis=1)).all():
            joined = max(_joined_names(rows[lower - 1], rows[lower]), key=score)
            if score(joined) > max(*scores, score(rows[lower].tolist()) + 1):
                cells = grid.cells.copy()
                cells.loc[top.index[lower]] = joined
                return score(joined), top.index[lower], replace(grid, cells=cells)
    if max(scores) > 0:
        return max(scores), top.index[best], grid
    wide = names > 0.5 * np.median(filled.sum(axis=1)[-20:])
    return 0, top.index[0 if grid.headed else wide.argmax()], grid


def _joined_names(upper: np.ndarray, lower: np.ndarray) -> list[list[str]]:
    """The lower names, with the upper ones in their gaps or, as merged cells, in front of all."""
    spanning = accumulate(upper, lambda last, cell: cell or last)
    return [
        [below or above for above, below in zip(upper, lower, strict=True)],
        [f"{above} {below}".strip() for above, below in zip(spanning, lower, strict=True)],
    ]


def _joined_sheets(
    sheets: list[tuple[float, int, Grid]], part: Callable[[Grid], str], notes: Notes
) -> Grid:
    """Stack worksheets that hold different parts under one header, each below its part's name."""
    titles = listing(grid.sheet for _, _, grid in sheets)
    parts = [part(grid) for _, _, grid in sheets]
    headers = {frozenset(grid.cells.loc[line]) - {""} for _, line, grid in sheets}
    if len(headers) > 1 or len(set(parts) - {""}) < len(parts):
        raise InputError(f"Several sheets hold such a table: {titles}. Choose one with sheet=.")
    blocks, start = [], 0
    for name, (_, _, grid) in zip(parts, sheets, strict=True):
        blocks += [
            pd.DataFrame({0: [name]}, [start]),
            grid.cells.set_axis(grid.cells.index + start),
        ]
        start += grid.cells.index[-1] + 1
    notes.add(f"The sheets {titles} are read as one table, and their lines are numbered on.")
    return replace(sheets[0][2], cells=pd.concat(blocks).fillna("").astype("str"))


def _without_repeated_headers(body: pd.DataFrame, header: list[str], notes: Notes) -> pd.DataFrame:
    """Drop later headers. Rows under one with another order of columns are put in this order."""
    names = [name for name in header if name]
    spellings = list({form(name) for name in names for form in (str, str.lower, str.upper)})
    hits = np.sum([body[position].isin(spellings).to_numpy() for position in body], axis=0)
    starts = np.flatnonzero(hits > max(len(names) / 2, len(names) > 1))
    if not len(starts):
        return body
    notes.add(f"The header repeats {count(len(starts), 'time')}.")
    orders, layouts = np.zeros(len(body), int), {tuple(_numbered(header)): 0}
    repeats = body.iloc[starts].to_numpy()
    for start, stop, row in zip(starts, [*starts[1:], len(body)], repeats, strict=True):
        orders[start:stop] = layouts.setdefault(tuple(_numbered(row)), len(layouts))
        orders[start] = -1
    if len(layouts) > 50:
        raise InputError("The header repeats with too many different sets of columns.")
    blocks = [body[orders == 0]]
    for layout, order in list(layouts.items())[1:]:
        block = body[orders == order]
        moved = {
            position: block[layout.index(key)] if key in layout else block[0].str.slice(0, 0)
            for position, key in enumerate(_numbered(header))
        }
        # A heading between blocks belongs to no column, so it stays where it is.
        heading = (block != "").sum(axis=1) == 1
        blocks += [pd.DataFrame(moved)[~heading], block[heading]]
    return pd.concat(blocks).sort_index()


def _numbered(names: Iterable[str]) -> list[tuple[str, int]]:
    lower = [name.lower() for name in names]
    return [(name, lower[:position].count(name)) for position, name in enumerate(lower)]
