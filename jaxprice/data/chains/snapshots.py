"""Split a file into screened tables, one per underlying and date."""

import datetime as dt
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxprice.carry.futures import Discounts, Forwards, find_forwards
from jaxprice.data.cells.dates import calendar_day, given_stamp
from jaxprice.data.cells.headers import squash
from jaxprice.data.cells.numbers import matches
from jaxprice.data.chains import checks, exchanges, screening, series, unnamed
from jaxprice.data.chains.clock import Clock, counts_trading_days
from jaxprice.data.chains.dating import on_trading_days, quote_times
from jaxprice.data.chains.exchanges import INDEX_CALENDARS, INDEX_OF_ROOT, Exchange, ticker
from jaxprice.data.chains.exercise import likely_exercise, shown_exercise, stated_exercise
from jaxprice.data.chains.layout import find_sides, header_score, side_of_sheet
from jaxprice.data.chains.maturities import maturities, with_time_of_day
from jaxprice.data.chains.rows import Rows, read_rows
from jaxprice.data.chains.units import settle_units
from jaxprice.data.chains.vocabulary import CHAIN
from jaxprice.data.files.grid import Spelling
from jaxprice.data.files.sources import Source, file_name
from jaxprice.data.notes import Notes, count, listing, show
from jaxprice.data.tables import find_table
from jaxprice.errors import InputError

Day = str | dt.date | np.datetime64


@dataclass(frozen=True)
class Request:
    """What the caller says about a chain. See `read_chain` for each field."""

    spot: float | None = None
    date: Day | None = None
    underlying: str | None = None
    expiry: Day | None = None
    exercise: str | None = None
    columns: Mapping[str, str] | None = None
    day_count: str = "act/365"
    calendar: str | None = None
    spelling: Spelling = Spelling()

    def __post_init__(self) -> None:
        counts_trading_days(self.day_count)
        if str(self.exercise).lower() not in ("none", "american", "european"):
            raise InputError(f"exercise= is american or european, not {show(self.exercise)}.")


@dataclass(frozen=True)
class Snapshot:
    """The screened quotes of one underlying on one date, and what the file says of the market."""

    table: pd.DataFrame
    fields: screening.Fields
    underlying: str
    clock: Clock | None
    spot: float | None
    spot_is_given: bool  # By the caller, as against the file.
    exercise: str
    notes: Notes
    parity: Discounts
    forwards: Forwards | None
    in_coins: bool

    @property
    def date(self) -> dt.date | None:
        return self.clock.date if self.clock else None


class Label(NamedTuple):
    """A snapshot's underlying and date, and its number of quotes."""

    underlying: str
    date: dt.date | None
    size: int


class Snapshots:
    """A parsed file. Iterating screens one underlying and date at a time, in the file's order."""

    def __init__(self, source: Source, request: Request) -> None:
        self._request, self._notes = request, Notes()
        self._trading = counts_trading_days(request.day_count)
        self.replaced_date: dt.date | None = None  # The file's own, where the caller gave another.
        score = header_score(request.columns)
        table = find_table(source, request.spelling, score, self._notes, side_of_sheet)
        rows = read_rows(table, find_sides(table, request.columns))
        given = {"expiry": request.expiry, "time": request.date}
        rows = unnamed.with_unnamed_dates(rows, [name for name in given if given[name] is None])
        self._rows = rows = unnamed.with_unnamed_underlyings(rows)
        table.note_unused(table.unused(rows.unused))
        frame = rows.frame
        frame["underlying"] = self._underlyings(frame, file_name(source))
        self._exchange = self._find_exchange(rows)
        frame["stamp"] = self._stamps(rows)
        self._check_complete(rows, file_name(source))
        frame = self._select_expiry(self._select_date(self._select_underlying(frame)))

        self._fields = {name: frame[name].to_numpy() for name in frame.columns}
        keys = pd.DataFrame({"name": frame["underlying"], "day": frame["stamp"].dt.normalize()})
        groups = keys.groupby(["name", "day"], sort=False, dropna=False).ngroup().to_numpy()
        order = np.argsort(groups, kind="stable")
        self._groups = np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)
        self.underlyings: list[str] = keys["name"].unique().tolist()
        self.dates = [day.date() for day in keys["day"].dropna().unique()]

    def __len__(self) -> int:
        return len(self._groups)

    def __iter__(self) -> Iterator[Snapshot]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int) -> Snapshot:
        group = self._groups[index]
        return self._screen({name: values[group] for name, values in self._fields.items()})

    @property
    def labels(self) -> list[Label]:
        """What each snapshot is of, known without screening it."""
        names, stamps = self._fields["underlying"], self._fields["stamp"]
        return [
            Label(str(names[rows[0]]), stamps[rows[0]].astype("datetime64[D]").item(), len(rows))
            for rows in self._groups
        ]

    def _underlyings(self, frame: pd.DataFrame, name_of_file: str) -> pd.Series:
        """Name each row's underlying by its column, its root, the caller or the file's name."""
        stated = frame["underlying"]
        stated = stated.str.upper().where(stated.str.isalnum(), stated)
        names = stated.where(stated != "", frame["root"])
        marked = [n for n in names.unique() if not n.isalnum() and ticker(n) in INDEX_CALENDARS]
        names = names.mask(names.isin(marked) & (frame["root"] != ""), frame["root"])
        if (frame["root"] == "").all():  # Some files put the root where the underlying belongs.
            present = set(names.unique().tolist())
            roots = [
                n for n in present if n in INDEX_OF_ROOT or series.standard_root(n) in present - {n}
            ]
            indices = [INDEX_OF_ROOT[root] for root in roots if root in INDEX_OF_ROOT]
            frame["root"] = names.where(names.isin(roots + indices), "")
        from_root = names == frame["root"]
        standard = {
            n: INDEX_OF_ROOT.get(n) or series.standard_root(n) for n in names[from_root].unique()
        }
        names = names.mask(from_root, names.map(standard))
        known = names[names != ""].unique()
        if len(known):
            return names.mask(names == "", known[0]) if len(known) == 1 else names
        name = self._request.underlying
        indices = [w for w in re.split(r"[\W_]+", name_of_file.upper()) if w in INDEX_CALENDARS]
        if name is None and indices:
            name = indices[0]
            self._notes.add(f"The underlying is {name}, to judge by the file's name.")
        return pd.Series(str(name or ""), index=frame.index, dtype="str")

    def _find_exchange(self, rows: Rows) -> Exchange:
        if self._request.calendar is not None:
            return exchanges.named_exchange(self._request.calendar)
        codes = {code for code in rows.frame["calendar"].unique().tolist() if code}
        names = rows.frame["underlying"].unique().tolist()
        codes = codes or {INDEX_CALENDARS.get(ticker(name), "") for name in names}
        if codes == {""} and "ltp" in map(squash, rows.table.header):
            codes = {"XBOM"}  # "Last traded price" is abbreviated so only in India.
        if codes == {""} and matches(rows.table.body.iloc[0], r"\d{8}\.S[HZ]").any():
            codes = {"XSHG"}  # The codes of options on funds in Shanghai and Shenzhen.
        codes = {exchanges.NEW_YORK} & codes or codes
        known = len(codes) == 1 and "" not in codes
        return Exchange(codes.pop(), known=True) if known else Exchange()

    def _stamps(self, rows: Rows) -> np.ndarray:
        # A date from the caller makes any guess needless, but a column may hold several dates.
        if self._request.date is None or rows.columns.keys() & {"quote_date", "time"}:
            stamps = quote_times(rows, self._exchange, self._notes)
        else:
            try:
                stamps = quote_times(rows, self._exchange, Notes())
            except InputError:
                stamps = np.full(len(rows.frame), "NaT", "datetime64[s]")
        stamps = on_trading_days(stamps, self._exchange, self._notes)
        known = stamps[~np.isnat(stamps)]
        if len(np.unique(known.astype("datetime64[D]"))) == 1:
            return np.where(np.isnat(stamps), known.min(), stamps)
        return stamps

    def _check_complete(self, rows: Rows, name_of_file: str) -> None:
        frame, table = rows.frame, rows.table
        timed = frame["years"].notna().any() or frame["days"].notna().any()
        has_expiry = frame["expiry"].notna().any()
        position = table.locate(CHAIN).get("expiry")
        if not (has_expiry or timed or position is None):
            cells = table.sample(position)
            if cells.nunique() > (self._request.expiry is not None):
                raise InputError(
                    f"The expiry {show(cells.iloc[0])} on line {cells.index[0]} is not a whole "
                    "date. Write it as YYYY-MM-DD or, if there is only one, give expiry=."
                )
        has_expiry = has_expiry or self._request.expiry is not None
        has_date = frame["stamp"].notna().any() or self._request.date is not None
        missing = {} if has_date or (timed and not has_expiry) else {"date": "quote date"}
        missing |= {} if has_expiry or timed else {"expiry": "expiry"}
        if missing:
            pattern = r"\d{4}-\d\d-\d\d|\d\d-\w{2,3}-\d{4}|20\d{6}"
            hints = re.findall(pattern, name_of_file)
            raise InputError(
                f"The file has no {' and no '.join(missing.values())}. Give "
                f"{'= and '.join(missing)}= as YYYY-MM-DD, or name a column with "
                "columns=." + (f" The file's name has {listing(hints)}." if hints else "")
            )

    def _select_underlying(self, frame: pd.DataFrame) -> pd.DataFrame:
        wanted = self._request.underlying
        if wanted is None:
            return frame
        for column in ("underlying", "root"):
            names = [n for n in frame[column].unique().tolist() if ticker(n) == ticker(str(wanted))]
            chosen = frame[column].isin(names)
            if column == "root" and names and series.standard_root(names[0]) == names[0]:
                chosen = frame["underlying"].isin(frame["underlying"][chosen].unique())
            elif column == "root":  # Asked for by name, an adjusted root is a chain of its own.
                frame = frame.assign(underlying=frame["underlying"].mask(chosen, frame["root"]))
            if chosen.any():
                return self._keep(frame, chosen, "underlyings")
        raise InputError(
            f"underlying= is {show(wanted)}, but the file holds "
            f"{listing(frame['underlying'].unique(), 40)}."
        )

    def _select_date(self, frame: pd.DataFrame) -> pd.DataFrame:
        if self._request.date is None:
            return frame
        given = given_stamp(self._request.date, "date", self._request.spelling.dayfirst)
        local = np.array([self._exchange.local(given)], "datetime64[s]")
        stamp = pd.Timestamp(on_trading_days(local, self._exchange, self._notes)[0])
        days = frame["stamp"].dt.normalize()
        held = [day.date() for day in days.dropna().unique()]
        if stamp.date() in held:
            frame = self._keep(frame, days == stamp.normalize(), "dates")
            if given.time() == dt.time():
                return frame
        elif len(held) > 1:
            raise InputError(f"date= is {stamp.date()}, but the file holds {listing(held)}.")
        elif held:
            self.replaced_date = held[0]
            self._notes.add(f"The date given, {stamp.date()}, replaces the file's {held[0]}.")
        return frame.assign(stamp=np.full(len(frame), stamp.to_datetime64(), "datetime64[s]"))

    def _select_expiry(self, frame: pd.DataFrame) -> pd.DataFrame:
        if self._request.expiry is None:
            return frame
        given = given_stamp(self._request.expiry, "expiry", self._request.spelling.dayfirst)
        day = np.datetime64(calendar_day(given))
        if frame["expiry"].isna().all():
            if max(frame["days"].nunique(), frame["years"].nunique()) > 1:
                raise InputError("expiry= cannot choose among times given without dates.")
            return frame.assign(expiry=np.full(len(frame), day, "datetime64[s]"))
        expiries = frame["expiry"].to_numpy("datetime64[D]")
        chosen = (expiries == day) | (np.busday_offset(expiries, 0, roll="backward") == day)
        if not chosen.any():
            held = listing(np.unique(expiries[~np.isnat(expiries)]), 40)
            raise InputError(f"expiry= is {day}, but the file holds {held}.")
        return self._keep(frame, pd.Series(chosen, index=frame.index), "expiries")

    def _keep(self, frame: pd.DataFrame, chosen: pd.Series, others: str) -> pd.DataFrame:
        if not chosen.all():
            self._notes.add(f"Left out {count(int((~chosen).sum()), 'quote')} of other {others}.")
        return frame[chosen]

    def _screen(self, rows: screening.Fields) -> Snapshot:
        notes, underlying = Notes(self._notes), str(rows["underlying"][0])
        stamp = rows["stamp"].max().astype("datetime64[s]").item()
        clock = stamp and Clock.at(stamp, self._exchange, self._trading)
        if self._trading and (clock is None or np.isnat(rows["expiry"]).all()) and not self.dates:
            raise InputError("With day_count=, trading/252 needs a quote date and expiries.")
        if self._trading:
            notes.add(
                f"Time is trading days over 252, on the {self._exchange.code} calendar; "
                "calendar= chooses another."
            )
        if clock and np.isnat(rows["expiry"]).all() and np.isnan(rows["years"]).all():
            days = np.where(np.abs(rows["days"]) < 20_000, rows["days"], np.nan)
            if not (days % 1 > 0).any():
                rows["expiry"] = np.datetime64(clock.date) + days.astype("timedelta64[D]")

        prices = screening.choose_prices(rows, notes)
        contracts = pd.DataFrame({name: rows[name] for name in ("kind", "strike", "expiry")})
        rows["repeated"] = contracts.duplicated().to_numpy()
        days = (rows["expiry"] - np.datetime64(0, "D")) / np.timedelta64(1, "D")
        rows["term"] = np.where(np.isnan(days), np.fmax(rows["days"], 365 * rows["years"]), days)
        flawed = np.any(list(prices.values()), axis=0)
        on_coins = self._exchange.code == exchanges.ALWAYS_OPEN
        on_futures = on_coins or exchanges.is_future(underlying)
        on_futures = screening.split_off_forwards(rows, on_futures, notes)
        given = self._request.spot is not None
        spot = self._request.spot or screening.file_spot(rows, notes)
        in_coins = settle_units(rows, ~flawed, spot, on_coins, notes)
        clock = clock and with_time_of_day(clock, rows, spot, notes)
        rows["maturity"] = maturities(rows, clock, notes)
        exercise = stated_exercise(rows, self._request.exercise, notes)
        undated = clock is None and bool(self.dates)
        void = series.contract_flags(rows, underlying, spot, notes) | {
            "invalid_row": rows["shifted"],
            "invalid_type": rows["kind"] == 0,
            "invalid_strike": ~(rows["strike"] > 0),
            "invalid_expiry": np.isnan(rows["maturity"]) & (not undated),
            "invalid_date": np.full(len(contracts), undated),
            "symbol_mismatch": rows["mismatch"],
            "other_exercise": rows["exercise"] != "",
        }
        out = np.any(list(void.values()), axis=0)
        flags = {
            "duplicate": series.duplicates(rows, flawed, out, notes),
            "expired": rows["maturity"] <= 0,
        }
        status = screening.statuses(void | flags | prices, notes)
        usable = status == "ok"
        expiries = screening.parities(rows, usable, rows["maturity"])
        parity, on_futures = Discounts.of(expiries), on_futures or in_coins
        if not exercise:
            shown = shown_exercise(rows, usable, spot, expiries, parity)
            exercise = likely_exercise(rows, self._exchange, in_coins, shown, notes)
        rows["exercise"] = np.where(rows["exercise"] != "", rows["exercise"], exercise)
        if spot is None and expiries and not on_futures:
            spot = unnamed.unnamed_spot(self._rows, rows, parity.forwards[0], notes)
        on_futures |= bool(exercise == "european" and spot and parity.outgrow_money(spot))
        stated = rows["maturity"][usable], rows["forward"][usable]
        forwards, doubts = find_forwards(*stated, parity, spot, on_futures)
        notes.adopt(doubts)
        if spot is None and forwards is not None:
            spot = float(forwards.values[0])
            notes.add(f"The spot is taken to be the first expiry's forward, {spot:g}.")

        checks.check_one_underlying(rows, usable, expiries, notes)
        checks.check_vendor_vols(rows, usable, spot, parity, notes)
        if spot is not None and not given:
            checks.check_spot_column(rows, usable | (status == "other_exercise"), spot, notes)
        if spot is not None and not (forwards and forwards.are_futures):
            checks.check_bounds(rows, usable, spot, notes)
        found = underlying, clock, spot, given, exercise, notes, parity, forwards, in_coins
        return Snapshot(_table(rows, status), rows, *found)


def _table(rows: screening.Fields, status: np.ndarray) -> pd.DataFrame:
    quoted = rows["vendor_iv"][rows["vendor_iv"] > 0]
    in_percent = len(quoted) and np.median(quoted) > 5
    return pd.DataFrame(
        {
            "underlying": rows["underlying"],
            "quote_date": rows["stamp"].astype("datetime64[D]"),
            "expiry": rows["expiry"].astype("datetime64[D]"),
            "type": np.array(["", "call", "put"], object)[rows["kind"]],
            **{name: rows[name] for name in ("strike", "bid", "ask", "mid", "maturity")},
            **{name: rows[name] for name in ("exercise", "symbol", "last", "volume")},
            "open_interest": rows["open_interest"],
            "vendor_iv": rows["vendor_iv"] / (100 if in_percent else 1),
            "line": rows["line"],
            "status": status,
        }
    )
