"""`read_positions`."""

import datetime as dt
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxprice.data.cells.dates import given_stamp, parse_stamp
from jaxprice.data.chains.carry_inputs import given_number
from jaxprice.data.chains.exchanges import ALWAYS_OPEN, INDEX_CALENDARS, NEW_YORK, named_exchange
from jaxprice.data.chains.snapshots import Day
from jaxprice.data.files.grid import Spelling
from jaxprice.data.files.sources import Source
from jaxprice.data.notes import Notes, count, listing, show
from jaxprice.data.positions import dating, holdings
from jaxprice.data.positions.rows import read_rows
from jaxprice.data.positions.sections import find_sections
from jaxprice.errors import InputError

COLUMNS = (
    *("underlying", "type", "strike", "expiry", "quantity", "multiplier", "mark", "spot", "vol"),
    *("exercise", "date", "maturity", "symbol", "root", "calendar", "account", "line", "status"),
)
# The first reason that applies is a row's status.
REASONS = {
    "invalid_row": "more fields than the header",
    "unsupported": "neither an option, a share, a future nor cash",
    "invalid_contract": "an option whose terms cannot be read",
    "invalid_quantity": "no readable quantity, or a side that is unknown or contradicts its sign",
    "invalid_strike": "no positive strike, or one out of all proportion to the spot",
    "invalid_expiry": "no readable expiry",
    "symbol_mismatch": "the symbol and the columns disagree",
    "adjusted": "a non-standard deliverable",
    "missing_multiplier": "no multiplier: give multiplier=",
}
# A strike this many times the spot is in another unit.
FARTHEST_STRIKE = 200


def read_positions(
    source: Source,
    *,
    date: Day | None = None,
    multiplier: float | None = None,
    exercise: str | None = None,
    columns: Mapping[str, str] | None = None,
    calendar: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a broker's statement of positions as it was exported.

    Options are recognised by their symbols, their descriptions or their columns. Totals, headings
    and tables of trades are passed over. A stock's own row gives its options their spot.

    Args:
        source: A path, an open file or a DataFrame, in any format that `read_chain` takes.
        date: The day of the marks, with a time if wanted. By default the file's. It chooses one
            if the file has several.
        multiplier: The units of the underlying in a contract, where the file does not show them.
            By default 100.
        exercise: `"american"` or `"european"`. By default what the file says, European for the
            well-known indices, and otherwise American.
        columns: Overrides the guesses, from a meaning to a column's name: `{"quantity": "N"}`.
        calendar: The exchange's code in `exchange_calendars`, such as `"XLON"`.
        dayfirst: Whether 03/04/2025 is in April, where nothing in the file settles it.
        decimal: `"."` or `","`, where the numbers do not show which is the decimal mark.
        encoding: The text encoding, where it is not detected correctly.
        sheet: The worksheet. By default all that hold positions.

    Returns:
        A row for each position, in the file's order. `type` is `call`, `put`, `stock`, `future` or
        `cash`. `quantity` is negative for a short position, and for cash it is the amount. `mark`
        and `spot` are prices of one unit, and `vol` is the file's own volatility. `status` is `ok`,
        or says why the row cannot be valued. `attrs["notes"]` lists every guess.

    Raises:
        InputError: If the file is damaged or ambiguous, or has no table of positions.

    Example:
        >>> import io
        >>> import jaxprice as jp
        >>> export = io.StringIO("Symbol,Qty,Mark\\nXYZ,100,50\\nXYZ Apr 19 '24 $55 Call,(1),0.44")
        >>> jp.read_positions(export)[["type", "strike", "quantity", "multiplier", "spot"]]
            type  strike  quantity  multiplier  spot
        0  stock     NaN     100.0         1.0  50.0
        1   call    55.0      -1.0       100.0  50.0
    """
    size = given_number(multiplier, "multiplier")
    if multiplier is not None and (size is None or size <= 0):
        raise InputError(f"multiplier= must be a positive number, not {show(multiplier)}.")
    if str(exercise).lower() not in ("none", "american", "european"):
        raise InputError(f"exercise= is american or european, not {show(exercise)}.")
    notes = Notes()
    spelling = Spelling(dayfirst, decimal, encoding, sheet)
    sections, *remarks = find_sections(source, spelling, columns, notes)
    rows = pd.concat(map(read_rows, sections), ignore_index=True)
    rows = holdings.classified(_of_one_date(rows, date, dayfirst, notes), notes)
    if not rows["is_held"].any():
        raise InputError(f"No row has a quantity. {sections[0].table.describe()}")
    rows["quantity"] = holdings.signed_quantities(rows, notes)

    named = rows["strike"].where(rows["is_option"])
    rows["strike"] = rows["stated_strike"].where(rows["has_strike"], named).where(rows["is_option"])
    rows["is_stated"] = rows["stated_multiplier"].fillna(rows["multiplier"]) > 0
    rows["multiplier"], rows["mark"] = holdings.multipliers_and_marks(rows, size, notes)
    rows["spot"] = _spots(rows, notes)
    # Some symbols, and some columns beside them, write the strike in thousandths.
    unit = rows["spot"].fillna(rows["underlying"].isin(INDEX_CALENDARS) * 1e6 + 100)
    named = named.mask(~rows["exact"] & (named > FARTHEST_STRIKE * unit), named / 1000)
    rows["strike"] = rows["strike"].mask(np.isclose(rows["strike"], 1000 * named), named)
    rows["mismatch"] = rows["stated_kind"] * rows["kind"] < 0
    is_comparable = rows["exact"] | (rows["strike"] / named).between(0.2, 5)
    rows["mismatch"] |= is_comparable & ((rows["strike"] - named).abs() > 0.011 + 0.001 * named)

    homes = rows["underlying"].map(INDEX_CALENDARS).fillna("").astype("str")
    # DAX and BTC are also the tickers of funds in New York, whose options are American.
    is_index = (homes != "") & ((rows["calendar"] != NEW_YORK) | (homes == NEW_YORK))
    rows["calendar"] = rows["calendar"].where(rows["calendar"] != "", homes)
    usual = np.where(is_index | (rows["calendar"] == "XBOM"), "european", "american")
    on_coins = rows["is_option"] & (rows["calendar"] == ALWAYS_OPEN) & (rows["strike"] >= 100)
    if rows["mark"][on_coins].max() <= 1:
        rows["mark"] = rows["mark"].mask(on_coins, rows["mark"] * rows["spot"])
        notes.add("The marks of options on coins are in coins, and were multiplied by the spot.")
    if calendar is not None:
        rows["calendar"] = named_exchange(calendar).code
    if exercise is None and (rows["is_option"] & (rows["exercise"] == "")).any():
        notes.add("Options are American, but European on an index; exercise= overrides it.")
    styles = rows["exercise"].where(rows["exercise"] != "", usual)
    rows["exercise"] = pd.Series(exercise.lower() if exercise else styles, rows.index, "str")
    # A weekly option on an index settles at the close, even on the third Friday.
    rows["root"] = rows["root"].where(rows["root"] != "", rows["underlying"])
    rows["root"] = rows["root"].mask(rows["weekly"] & (rows["root"] == "SPX"), "SPXW")

    stated = dating.stated_date(rows, *remarks)
    _note_skipped(rows, notes)
    rows = rows[rows["is_held"] & (rows["quantity"] != 0)].reset_index(drop=True)
    rows = _dated(rows, stated, date, dayfirst, notes)
    currencies = rows["currency"][rows["currency"] != ""].str.upper().unique()
    if len(currencies) > 1:
        notes.warn(f"The positions are in {listing(currencies)}. Totals add them unconverted.")
    return _table(rows, notes)


def _of_one_date(
    rows: pd.DataFrame, date: Day | None, dayfirst: bool | None, notes: Notes
) -> pd.DataFrame:
    """Of a file with the positions of several days, those of the day that is asked for."""
    texts = [text for text in rows["date"].unique().tolist() if text]
    if len(texts) < 2:
        return rows
    order = dating.day_order(texts) if dayfirst is None else dayfirst
    days = {text: stamp.date() for text in texts if (stamp := parse_stamp(text, order))}
    held = sorted(set(days.values()))
    if len(held) < 2:
        return rows
    # One day's positions may be priced on different days, but then no position comes twice.
    contract = [*("symbol", "contract", "description", "underlying", "account", "stated_kind")]
    distinct = rows.drop_duplicates([*contract, "stated_strike", "stated_expiry", "date"])
    if not distinct.duplicated([*contract, "stated_strike", "stated_expiry"]).any():
        notes.warn(f"The rows are dated {listing(held)}. All are valued on one day.")
        return rows.assign(date=str(held[-1]))
    wanted = date and given_stamp(date, "date", dayfirst).date()
    if wanted not in held:
        raise InputError(f"The file holds the positions of {listing(held)}. Choose one with date=.")
    return rows[rows["date"].map(days) == wanted].reset_index(drop=True)


def _spots(rows: pd.DataFrame, notes: Notes) -> pd.Series:
    """A row's own spot, or else the price on its underlying's row, or else another row's spot."""
    is_linear = rows["type"].isin(["stock", "future"])
    own = rows["mark"].where(is_linear).fillna(rows["spot"])
    names = rows["underlying"].where(rows["underlying"] != "")
    quoted = own.where(is_linear).groupby(names).transform("first")
    spots = own.fillna(quoted).fillna(own.groupby(names).transform("first"))
    if (rows["is_option"] & own.isna() & quoted.notna()).any():
        notes.add("An option's spot is the price on its underlying's own row.")
    by_name = spots.groupby(names)
    if len(apart := (ratio := by_name.max() / by_name.min()).index[ratio > 1.02]):
        notes.warn(f"The rows of {listing(apart)} differ in their spot. spot= sets one for all.")
    return spots.where(rows["type"] != "cash")


def _note_skipped(rows: pd.DataFrame, notes: Notes) -> None:
    closed = rows["is_held"] & (rows["quantity"] == 0)
    for skipped, what in ((~rows["is_held"], "no position"), (closed, "a quantity of 0")):
        if skipped.any():
            lines = rows["line"][skipped]
            notes.add(f"Skipped {count(len(lines), 'line')} with {what}: {listing(lines)}.")


def _dated(
    rows: pd.DataFrame,
    stated: tuple[str, bool],
    date: Day | None,
    dayfirst: bool | None,
    notes: Notes,
) -> pd.DataFrame:
    """The rows with their `date`, `expiry` and `maturity`."""
    is_option = rows["is_option"].to_numpy(bool)
    options = rows[is_option]
    (text, is_of_export), own = stated, None
    stamp = None if date is None else given_stamp(date, "date", dayfirst)
    order = dating.settle_order(options, filter(None, [str(stamp or ""), text]), dayfirst, notes)
    expiry, apart = dating.whole_expiries(options, order)
    counted = dating.counted_date(expiry, options["days"])
    # A date that reads both ways is refused only where it is needed.
    is_needed = stamp is None and counted is None and is_option.any()
    if text and (is_needed or order is not None or len(set(dating.readings(text))) == 1):
        own = parse_stamp(text, order, " in the file")
    if counted and not (own and abs((own.date() - counted).days) <= 3):
        say = notes.warn if own else notes.add
        other = f", and not its {own.date()}" if own else ""
        say(f"The file's date is {counted}, the expiry less the days left{other}.")
        own = dt.datetime.combine(counted, dt.time())
    elif own and stamp is None and is_of_export and not counted:
        notes.warn(f"The only date is that of the export, {show(text)}. date= overrides it.")
    elif own and stamp is None:
        notes.add(f"The date comes from the file: {show(text)}. date= overrides it.")
    if own and stamp and own.date() != stamp.date():
        notes.warn(f"The file's marks are of {own.date()}, but date= is {stamp.date()}.")
    # The days left count from the file's own day, whatever day the book is valued on.
    stamp, own = stamp or own, own or stamp
    expiry = dating.completed_expiries(options, expiry, own and own.date(), order, notes)

    rows["expiry"] = np.full(len(rows), "NaT", "datetime64[s]")
    rows.loc[is_option, "expiry"] = expiry.astype("datetime64[s]")
    rows.loc[is_option, "mismatch"] |= apart
    years = rows["years"].fillna(rows["days"] / 365)
    rows["maturity"] = years.where(is_option & rows["expiry"].isna())
    rows["date"] = np.full(len(rows), "NaT", "datetime64[s]")
    if stamp is not None:
        codes = options["calendar"].mode().tolist()
        now = dating.local_time(stamp, dating.exchange_of(codes[0] if codes else ""), notes)
        rows["date"] = np.full(len(rows), now, "datetime64[s]")
        rows["maturity"] = rows["maturity"].fillna(pd.Series(dating.years_left(rows, now, notes)))
    return rows


def _table(rows: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    is_option = rows["is_option"]
    is_odd = rows["is_marked"] & ~rows["root"].str.endswith("7")
    is_odd &= ~(rows["is_stated"] & (rows["multiplier"] != 100))
    flags = {
        "invalid_row": rows["shifted"],
        "unsupported": rows["type"] == "other",
        "invalid_contract": rows["type"] == "option",
        "invalid_quantity": ~np.isfinite(rows["quantity"]),
        "invalid_strike": is_option & ~(rows["strike"] > 0),
        "invalid_expiry": is_option & rows["expiry"].isna() & rows["maturity"].isna(),
        "symbol_mismatch": is_option & rows["mismatch"],
        "adjusted": is_option & (rows["adjusted"] | is_odd),
        "missing_multiplier": rows["multiplier"].isna(),
    }
    rows["status"] = np.select(list(flags.values()), list(flags), "ok")
    rows["symbol"] = rows["named_by"].where(is_option & (rows["kind"] != 0), rows["name"])
    for name in ("exercise", "root", "calendar"):
        rows[name] = rows[name].where(is_option, "")
    rows["vol"] = rows["vol"].where(is_option & (rows["vol"] > 0))
    kinds = rows["type"].replace(["call", "put"], "option").value_counts(sort=False)
    found = ", ".join(f"{number:,} {kind}" for kind, number in kinds.items())
    notes.add(f"Read {count(len(rows), 'position')}: {found}.")
    table = rows[list(COLUMNS)]
    table.attrs["notes"] = tuple(notes)
    return table
