"""Which column holds what. A name proposes a meaning, and the cells must bear it out."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from jaxprice.data.cells.dates import is_date
from jaxprice.data.cells.headers import squash, words
from jaxprice.data.cells.numbers import looks_numeric, parse_numbers
from jaxprice.data.cells.symbols import KIND_WORDS, kind_of, parse_kinds, parse_symbols
from jaxprice.data.chains.vocabulary import CHAIN, DATE_HINTS, ONE_SIDED, PRICES
from jaxprice.data.notes import flag, show
from jaxprice.data.tables import HeaderScore, Table, overflowing
from jaxprice.errors import InputError

_NUMERIC = (*PRICES, "strike", "spot", "spot_bid", "spot_ask", "days", "years", "rate")
_NUMERIC += ("dividend_yield", "volume", "open_interest", "vendor_iv")
_BY_CONTENT = 1000  # The rank of a meaning that no name suggested.


@dataclass(frozen=True)
class Side:
    """The columns of one quote in a row. `kind` is +1 or -1 where they hold only one type."""

    kind: int
    columns: dict[str, int]


@dataclass(frozen=True, order=True)
class _Match:
    rank: int
    position: int
    meaning: str
    kind: int = 0


def header_score(columns: Mapping[str, str] | None) -> HeaderScore:
    """Score a row as a chain's header. The strike tells it from a table about the underlying."""
    given = {squash(str(name)) for pair in (columns or {}).items() for name in pair}

    def score(row: Sequence[str]) -> float:
        found = [_by_name(0, name) for name in row if any(map(str.isalpha, name))]
        meanings = [match.meaning for match in found if match]
        mapped = sum(squash(name) in given for name in row if name)
        return len(set(meanings)) + 5 * mapped + 10 * ("strike" in meanings and len(meanings) > 1)

    return score


def find_sides(table: Table, columns: Mapping[str, str] | None) -> list[Side]:
    """One `Side` for a file with a quote a row, or two for calls and puts side by side."""
    _check_alignment(table)
    matches = _matches(table, columns)
    best: dict[tuple[str, int], list[_Match]] = defaultdict(list)
    for match in sorted(matches):
        rivals = best[match.meaning, match.kind]
        if not rivals or rivals[0].rank == match.rank:
            rivals.append(match)
    shared = {meaning: found[0].position for (meaning, kind), found in best.items() if not kind}

    kinds = sorted({kind for meaning, kind in best if meaning in PRICES} - {0}, reverse=True)
    repeated = [meaning for meaning in PRICES if len(best.get((meaning, 0), ())) == 2]
    if kinds and not ("type" in shared and shared.keys() & PRICES):
        common = {name: position for name, position in shared.items() if name not in ONE_SIDED}
        sides = [
            Side(
                kind, common | {m: found[0].position for (m, k), found in best.items() if k == kind}
            )
            for kind in kinds
        ]
    elif repeated and ("type" not in shared or len(best["type", 0]) == 2):
        sides = _mirrored(table, {m: found for (m, kind), found in best.items() if not kind})
    else:
        for meaning in ("bid", "ask", "strike"):
            _check_single(table, meaning, best.get((meaning, 0), []))
        sides = [Side(0, shared)]

    for side in sides:
        if not side.columns.keys() & {"strike", "contract"}:
            raise _missing(table, "strike or contract symbol", "strike")
        if not (side.columns.keys() & {"mid", "last"} or side.columns.keys() >= {"bid", "ask"}):
            example = "ask" if "bid" in side.columns else "bid" if "ask" in side.columns else "mid"
            raise _missing(table, "bid and ask, or other price", example)
    _note_columns(table, sides)
    return sides


def price_slope(table: Table, columns: Mapping[str, int]) -> float:
    """From -1 if prices always fall as the strike rises, as calls' do, to +1 if they rise."""
    price = next((columns[name] for name in ("ask", "mid", "last") if name in columns), None)
    if price is None or "strike" not in columns:
        return 0.0
    strikes, prices = (
        parse_numbers(table.body[position].iloc[:5000], table.decimal or ".")
        for position in (columns["strike"], price)
    )
    signs = np.sign(np.diff(strikes)) * np.sign(np.diff(prices))
    signs = signs[np.abs(signs) == 1]
    return float(signs.mean()) if len(signs) else 0.0


def _by_name(position: int, name: str) -> _Match | None:
    parts = words(name)
    kinds = {KIND_WORDS.get(word, 0) for word in parts} - {0}
    rest = [word for word in parts if word not in KIND_WORDS]
    if not kinds:  # CALLBID, in capitals, shows no boundary between its words.
        for word in ("calls", "call", "puts", "put"):
            if (stem := squash(name).removeprefix(word).removesuffix(word)) != squash(name):
                kinds, rest = {KIND_WORDS[word]}, [stem]
                break
    whole = CHAIN.look_up(name)
    plain = name.rpartition(" | ")[2]
    sided = CHAIN.look_up(" ".join(rest)) or CHAIN.look_up(" ".join(rest[:-1]))
    if sided and not CHAIN.look_up(" ".join(rest)) and not name.endswith((")", "]")):
        sided = None
    if len(kinds) == 1 and sided and not (whole and whole[0] in ("type", "bid", "ask", "strike")):
        return _Match(sided[1], position, sided[0], kinds.pop())
    found = whole or CHAIN.look_up(plain)
    return _Match(found[1], position, found[0]) if found else None


def _matches(table: Table, columns: Mapping[str, str] | None) -> list[_Match]:
    given = []
    columns = {"quote_date" if k == "date" else k: name for k, name in (columns or {}).items()}
    for meaning, positions in table.mapped(columns, CHAIN, "call_ put_").items():
        prefix, _, rest = meaning.partition("_")
        kind = KIND_WORDS.get(prefix, 0)
        given += [_Match(-1, position, rest if kind else meaning, kind) for position in positions]
    taken = {match.position for match in given}
    guessed = [
        _by_content(table, position, _by_name(position, name))
        for position, name in enumerate(table.header)
        if position not in taken
    ]
    overridden = {match.meaning for match in given if not match.kind}
    if overridden & {"mid", "last"} and not overridden & {"bid", "ask"}:
        overridden |= set(PRICES)  # Whoever names a price wants that price.
    return given + [match for match in guessed if match and match.meaning not in overridden]


def _by_content(table: Table, position: int, named: _Match | None) -> _Match | None:
    """Confirm, correct or drop what a name suggests, or find a meaning where it suggests none."""
    cells = table.sample(position)
    if not len(cells):
        return named if named and named.meaning in ("bid", "ask") else None
    meaning, rank, kind = (named.meaning, named.rank, named.kind) if named else ("", _BY_CONTENT, 0)

    def mostly(found: Iterable[object]) -> bool:
        return sum(map(bool, found)) >= len(cells) / 2

    def match(meaning: str, rank: int = rank) -> _Match:
        return _Match(rank, position, meaning, kind)

    hint = next(
        (
            m
            for m, pattern in DATE_HINTS.items()
            if re.search(pattern, squash(table.header[position]))
        ),
        "",
    )
    if not meaning and hint and mostly([is_date(cell) and len(cell) > 7 for cell in cells]):
        return match(hint)
    if not meaning and not cells.str.contains("[A-Za-z]|[^ -~]").any():
        return None
    numeric = mostly(looks_numeric(cells))
    name = squash(table.header[position])
    if meaning in ("expiry", "quote_date", "last_trade", "time", "years", "last"):
        if mostly([is_date(cell) for cell in cells]) and not (meaning == "last" and numeric):
            return match({"years": "expiry", "last": "last_trade"}.get(meaning, meaning))
        if meaning == "expiry" and numeric:
            in_days = "day" in name or (parse_numbers(cells, table.decimal or ".") > 30).any()
            return match("days" if in_days else "years")
        if cells.str.match(r"\d\d?:\d\d").any():
            return match("time" if meaning in ("time", "quote_date") else "last_trade")
    if meaning in _NUMERIC and (numeric or (meaning in ("bid", "ask", "strike") and len(name) > 1)):
        if meaning in ("last", "mid") and _is_spot(table, cells):
            return match("spot", _BY_CONTENT)
        return match("years" if meaning == "days" and "year" in name else meaning)
    if meaning == "underlying" and numeric:
        is_price = name in ("underlying", "stock", "basiswert") and not cells.str.match("0").any()
        return match("spot", _BY_CONTENT) if is_price else match(meaning, _BY_CONTENT)
    if meaning in ("multiplier", "nonstandard", "am_settled"):
        return named
    if meaning == "type" and (name == "iscall" or np.all(parse_kinds(cells) != 0)):
        return named
    if numeric:
        return match("strike", _BY_CONTENT) if name == "exercise" else None
    kinds = [kind_of(cell) for cell in cells]
    if mostly(kinds) and (meaning == "type" or cells.str.len().min() > 2 or {*kinds} == {1, -1}):
        return match("type", rank if meaning == "type" else _BY_CONTENT)
    if meaning in ("exercise", "type") and mostly(cells.str.match("(?i)[ae]$|am|eu")):
        return match("exercise")
    if mostly(cells.str.contains("[0-9].*[0-9]")) and mostly(parse_symbols(cells)["kind"]):
        return match("contract", 0 if meaning in ("contract", "underlying") else _BY_CONTENT)
    if meaning == "underlying" and cells.nunique() > 10 and cells.str.contains(r"\d{3}").all():
        return None  # Contract symbols in a grammar that is not known.
    return named if meaning in ("underlying", "root") else None


def _is_spot(table: Table, cells: pd.Series) -> bool:
    """A "price" that is the same at every strike, beside another, is the underlying's."""
    quoted = sum(CHAIN.meaning(name) in PRICES for name in table.header) > 1
    constant = len(cells) >= max(5, min(len(table.body), 60) // 2) and cells.nunique() == 1
    strike = table.locate(CHAIN).get("strike")
    if not (quoted and constant) or strike is None:
        return False
    price, strikes = (parse_numbers(c, table.decimal or ".") for c in (cells, table.sample(strike)))
    return bool((strikes <= 1.2 * price[0]).any())


def _mirrored(table: Table, found: dict[str, list[_Match]]) -> list[Side]:
    """Split columns that come twice under one name into the calls' and the puts'."""
    pair = next(found[name] for name in PRICES if len(found.get(name, ())) == 2)
    middle = (pair[0].position + pair[1].position) / 2
    if len(found.get("strike", ())) == 1 and pair[0].position < found["strike"][0].position:
        middle = min(found["strike"][0].position, pair[1].position - 0.5)
    halves: tuple[dict[str, int], dict[str, int]] = ({}, {})
    for meaning, matches in found.items():
        if len(matches) == 1 and meaning in ONE_SIDED:
            halves[matches[0].position > middle][meaning] = matches[0].position
        else:
            halves[0][meaning], halves[1][meaning] = matches[0].position, matches[-1].position
    if all(half.keys() & {"contract", "type"} for half in halves):
        return [Side(0, half) for half in halves]

    labels = [kind_of(cell) for cell in table.titles.iloc[-1:].to_numpy().flat]
    labels = [kind for kind in labels if kind]
    slope = price_slope(table, halves[1]) - price_slope(table, halves[0])
    if abs(slope) > 0.5:
        left, reason = int(np.sign(slope)), "as their prices fall when the strike rises"
    elif len(set(labels)) == 2:
        left, reason = labels[0], "as the line above the header says"
    else:
        left, reason = 1, "as is usual"
    table.notes.add(f"The calls are on the {'left' if left > 0 else 'right'}, {reason}.")
    return [Side(1, halves[left < 0]), Side(-1, halves[left > 0])]


def _check_alignment(table: Table) -> None:
    """Refuse a file whose rows do not line up with its header."""
    extra = overflowing(table)
    if extra.mean() <= 0.5 or table.grid.sheet is not None or table.grid.headed:
        return
    split = [
        f"{first},{second}"
        for first, second in pairwise(table.header)
        if second and not CHAIN.meaning(second) and CHAIN.meaning(first + second)
    ]
    cause = (
        f"Its spaces seem to have become commas, as in {show(split[0])}. Download it again"
        if split
        else "Values may hold the separator without quotation marks, as in 1,234.5 or 12,5"
    )
    raise InputError(
        f"The file is damaged: from line {table.first_line(extra)} its rows have more "
        f"fields than the header has names, so the columns do not line up. {cause}."
    )


def _check_single(table: Table, meaning: str, found: list[_Match]) -> None:
    if any(not table.body[found[0].position].equals(table.body[m.position]) for m in found[1:]):
        names = " and ".join(show(table.header[match.position]) for match in found)
        raise InputError(
            f"Several columns could be the {meaning}: {names}. Rename one, or choose with "
            f"{flag('columns')}."
        )


def _missing(table: Table, what: str, meaning: str) -> InputError:
    return InputError(
        f"Found no column with the {what}. {table.describe()} Name it with {flag('columns')}, as "
        f"in --column {meaning}=NAME."
    )


def _note_columns(table: Table, sides: list[Side]) -> None:
    if len(sides) == 2:
        table.notes.add("Calls and puts are side by side, so each line gives two rows.")
    renamed = {
        f"{meaning} from {show(table.header[position])}": position
        for side in sides
        for meaning, position in side.columns.items()
        if squash(table.header[position]) != squash(meaning)
    }
    if renamed:
        table.notes.add(f"Columns: {', '.join(sorted(renamed, key=renamed.__getitem__))}.")
