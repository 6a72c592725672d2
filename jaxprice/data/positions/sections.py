"""The tables of a statement, each under a header of its own, and what their columns hold."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxprice.data.cells.dates import is_date
from jaxprice.data.cells.headers import squash
from jaxprice.data.cells.numbers import contains, looks_numeric, matches
from jaxprice.data.cells.symbols import parse_kinds, parse_symbols
from jaxprice.data.files.grid import EmptyTableError, Spelling
from jaxprice.data.files.sources import Source, load
from jaxprice.data.notes import Notes, listing, show
from jaxprice.data.positions.vocabulary import NAMES, POSITIONS, QUANTITIES, TRADES, meaning_of
from jaxprice.data.tables import Table, best_header
from jaxprice.errors import InputError

Columns = dict[str, list[int]]

_NUMBER = r"\W*\d[^A-Za-z]*"
_ALIASES = {"maturity": "years", "mid": "mark", "price": "mark", "iv": "vol", "quote_date": "date"}
_NUMERIC = ("mark", "last", "bid", "ask", "value", "spot", "vol", "days", "years", "amount")
_OTHER_TITLE = r"(?i)\b(?:trades|orders?|transactions?|activity|history|dividends|closed|profits)\b"
_MOST_CELLS_OF_A_REMARK = 4
_HOLDING_PERIOD = r"term|period|hold|gain|tax"


@dataclass(frozen=True)
class Section:
    """A table, the columns of each meaning with the surest first, and the line above its header."""

    table: Table
    columns: Columns
    title: str

    @property
    def has_quantities(self) -> bool:
        """Whether it lists holdings, as against the prices of underlyings."""
        return bool(self.columns.keys() & {*QUANTITIES, "amount"})


def find_sections(
    source: Source, spelling: Spelling, given: Mapping[str, str] | None, notes: Notes
) -> tuple[list[Section], list[str], list[str]]:
    """The tables of positions or prices in all sheets, and the remarks above and below."""
    given = {_ALIASES.get(meaning, meaning): name for meaning, name in (given or {}).items()}
    named = {
        squash(str(name if meaning in POSITIONS.meanings else meaning)): (
            meaning if meaning in POSITIONS.meanings else name
        )
        for meaning, name in given.items()
    }

    def meanings(row: Sequence[str]) -> set[str]:
        found = (named.get(squash(x)) or (meaning_of(x) or [""])[0] for x in row if x)
        return set(found) - {""}

    tables, remarks, likeliest = [], {}, None
    for grid in load(source, spelling, notes):
        if grid.cells.size and (best := best_header(grid, lambda row: len(meanings(row)))):
            grid = best[2]
            cells = grid.cells[(grid.cells != "").any(axis=1)]
            whole = Table([*map(str, cells.loc[best[1]])], cells, cells[:0], grid, spelling, notes)
            likeliest = likeliest or whole
            remarks[grid.sheet] = cells[(cells != "").sum(axis=1) <= _MOST_CELLS_OF_A_REMARK]
            numbered = np.any([matches(cells[column], _NUMBER) for column in cells], axis=0)
            worded = cells[:1] if grid.headed else cells[~numbered]
            headers = [
                line
                for line, row in zip(worded.index, worded.to_numpy().tolist(), strict=True)
                if _is_header(row, meanings(row))
            ]
            tables += _split(replace(whole, grid=replace(grid, decimal=whole.decimal)), headers)
    if likeliest is None:
        raise EmptyTableError("The file is empty: it has no header and no rows.")
    for meaning, name in given.items():
        if not any(_has(table, meaning, name) for table, _ in tables):
            likeliest.mapped({meaning: name}, POSITIONS)  # It raises, and lists the columns.

    sections = [Section(table, _columns(table, given), title) for table, title in tables]
    kept = _of_positions([section for section in sections if len(section.table.body)], notes)
    if not any(section.has_quantities for section in kept):
        if any(_names_holdings(meanings(table.header)) for table, _ in tables if table.body.empty):
            raise EmptyTableError(f"The file has a header but no rows. {likeliest.describe()}")
        raise InputError(
            f"Found no table with a quantity, and a symbol or a description. "
            f"{likeliest.describe()} Name them, as in columns={{'quantity': 'NAME'}}."
        )
    first = next(section.table for section in kept if section.has_quantities)
    lines = remarks[first.grid.sheet]
    titles, later = (
        [" ".join(filter(None, row)) for row in part.to_numpy().tolist()]
        for part in (
            lines.loc[: first.body.index[0] - 1][:200],
            lines.loc[first.body.index[0] :][-200:],
        )
    )
    _note_layout(kept, [section for section in sections if len(section.table.body)], notes)
    return kept, titles, later


def _names_holdings(found: set[str]) -> bool:
    return bool(found & {*QUANTITIES, "amount"} and found & {*NAMES, "strike", "currency"})


def _is_header(row: list[str], found: set[str]) -> bool:
    """A row of "Stock" and "Long" names two meanings too, but only such as cells also hold."""
    if row[1:2] == ["Header"]:
        return True
    telling = found - {"long", "short", "contract"}
    filled = sum(map(bool, row))
    if len(found) < 2 or any(map(is_date, row)):
        return False
    return (len(telling) > 1 or filled == len(found)) and (
        _names_holdings(found) or len(found) >= filled / 4
    )


def _split(whole: Table, headers: list[int]) -> Iterator[tuple[Table, str]]:
    """A table for each header. One that only repeats the last goes on with its table."""
    cells = whole.body
    rows = dict(zip(headers, cells.loc[headers].to_numpy().tolist(), strict=True))

    def title(line: int) -> str:
        position = int(np.searchsorted(cells.index, line))
        above = [cell for cell in cells[max(position - 1, 0) : position].to_numpy().flat if cell]
        return above[0] if len(above) == 1 else ""

    starts = [
        line
        for line, last in zip(headers, [None, *headers], strict=False)
        if last is None
        or rows[line] != rows[last]
        or re.search(_OTHER_TITLE, title(line) + title(last))
    ]
    for start, stop in zip(starts, [*starts[1:], np.inf], strict=False):
        lines, header = cells.index, [re.sub(r"\s+", " ", name) for name in rows[start]]
        body, name = cells[(lines > start) & (lines < stop) & ~lines.isin(headers)], title(start)
        if header[1:2] == ["Header"]:  # Interactive Brokers names the table on each of its rows.
            name, body = header[0], body[(body[0] == header[0]) & (body[1] == "Data")]
            header[0] = ""
        table = replace(whole, header=header, body=body, titles=cells[lines < start])
        yield table, name or whole.grid.sheet or ""


def _has(table: Table, meaning: str, name: str) -> bool:
    try:
        return bool(table.mapped({meaning: name}, POSITIONS))
    except InputError:
        return False


def _columns(table: Table, given: Mapping[str, str]) -> Columns:
    """Each name proposes a meaning, and the cells must bear it out."""
    if table.body.empty:
        return {}
    chosen = table.mapped({k: v for k, v in given.items() if _has(table, k, v)}, POSITIONS)
    if "years" in chosen and (meaning_of(table.header[chosen["years"][0]]) or [""])[0] != "years":
        chosen[_kind_of_time(table, chosen["years"][0])] = chosen.pop("years")
    taken = {position for positions in chosen.values() for position in positions}
    overridden = {*chosen, *(("last", "bid", "ask", "value") if "mark" in chosen else ())}
    ranked = []
    for position, name in enumerate(table.header):
        if name and position not in taken:
            meaning, rank = meaning_of(name) or ("", 1000)
            meaning = _confirmed(table, position, meaning)
            if meaning and (meaning not in overridden or meaning == "type"):
                ranked.append((rank, position, meaning))
    found: Columns = defaultdict(list, chosen)
    for _, position, meaning in sorted(ranked):
        found[meaning].append(position)
    if "amount" in found and found.keys() & set(QUANTITIES):
        found["value"] += found.pop("amount")
    return dict(found)


def _confirmed(table: Table, position: int, meaning: str) -> str:
    cells, name = table.sample(position), squash(table.header[position])
    if not len(cells):
        return meaning if meaning in QUANTITIES else ""
    numeric = looks_numeric(cells).mean() >= 0.5
    if meaning in ("expiry", "years") and (numeric or meaning == "years"):
        return "years" if "year" in name else _kind_of_time(table, position)
    if (
        meaning in QUANTITIES
        and not numeric
        and not matches(cells, r"\D{0,8}\d[\d.,]*\D{0,12}").any()
    ):
        is_side = matches(cells, r"(?i)long|short|buy|sell|[lsb]").any()
        return "side" if is_side else "description" if name in ("position", "holdings") else meaning
    if meaning in ("underlying", "symbol") and numeric and name in ("underlying", "stock"):
        return "spot"
    if meaning in _NUMERIC:
        return meaning if contains(cells, r"\d").mean() >= 0.5 else ""
    if meaning or numeric:
        return meaning
    if cells.str.len().min() > 2 and parse_kinds(cells).all():
        return "type"
    if matches(cells, "(?i)long|short|buy|sell").all() and not re.search(_HOLDING_PERIOD, name):
        return "side"
    is_coded = contains(cells, r"\d\d").any() and parse_symbols(cells)["kind"].any()
    return "contract" if is_coded else ""


def _kind_of_time(table: Table, position: int) -> str:
    """Dates, or days, or years. No listed option runs for more than five whole years."""
    if not table.holds_numbers(position):
        return "expiry"
    values = table.numbers(position)
    longest = np.nanmax(values, initial=0)
    named = re.search("day|dte", squash(table.header[position]))
    in_days = named or longest > 30 or (longest > 5 and not np.nansum(values % 1))
    return "expiry" if longest > 20_000 else "days" if in_days else "years"


def _of_positions(sections: list[Section], notes: Notes) -> list[Section]:
    """Leave out the trades, the dividends and the summaries that a statement also holds."""

    def lists_trades(section: Section) -> bool:
        kinds = set(map(TRADES.meaning, section.table.header)) - {None}
        is_titled = re.search(_OTHER_TITLE, section.title) and "osition" not in section.title
        return len(kinds) > 1 or bool(is_titled) or "closed" in section.title.lower()

    def is_wanted(section: Section) -> bool:
        found = set(section.columns)
        if found & set(QUANTITIES):
            return _names_holdings(found)
        if "amount" in found:
            return _names_holdings(found) and not (has_quantities and "some_date" in found)
        return bool(found & {"symbol", "underlying"} and found & {"mark", "last", "spot"})

    tagged = [section for section in sections if section.table.header[1:2] == ["Header"]]
    sections = [section for section in tagged if "position" in section.title.lower()] or sections
    has_quantities = any(section.columns.keys() & set(QUANTITIES) for section in sections)
    wanted = list(filter(is_wanted, sections))
    held = [section for section in wanted if not lists_trades(section)]
    if any(section.columns.keys() & set(QUANTITIES) for section in held) or held == wanted:
        return held
    if any(len(set(map(TRADES.meaning, x.table.header)) - {None}) > 1 for x in wanted):
        notes.warn(
            "The columns are those of a list of trades. Each row is taken for an open position, "
            "and its price for today's. If that is not so, name the mark with columns=."
        )
    return wanted


def _note_layout(kept: list[Section], every: list[Section], notes: Notes) -> None:
    def first_lines(sections: list[Section]) -> str:
        return listing(section.table.body.index[0] for section in sections)

    if others := [section for section in every if not any(section is x for x in kept)]:
        notes.add(f"The tables from these lines hold no positions: {first_lines(others)}.")
    if len(kept) > 1:
        notes.add(f"Read {len(kept):,} tables, from these lines: {first_lines(kept)}.")
    sheets = {section.table.grid.sheet: tuple(section.table.header) for section in kept}
    if len(sheets) > 1:
        say = notes.add if len(set(sheets.values())) == len(sheets) else notes.warn
        say(f"The sheets {listing(sheets)} are read as one book; sheet= chooses one.")
    for section in kept:
        table = section.table
        used = sorted((p, meaning) for meaning, found in section.columns.items() for p in found)
        renamed = [
            f"{meaning.removeprefix('some_')} from {show(table.header[position])}"
            for position, meaning in used
            if squash(table.header[position]) != meaning.removeprefix("some_")
        ]
        if renamed:
            notes.add(f"Columns: {', '.join(renamed)}.")
        table.note_unused(position for position, _ in used)
