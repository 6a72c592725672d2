"""The rate, yield and dividends of each underlying, and the options that share them."""

import datetime as dt
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import pandas as pd

from jaxprice.carry.curves import HostCurve
from jaxprice.contracts import American, European
from jaxprice.data import Chain
from jaxprice.data.chains.carry_inputs import CarryInputs
from jaxprice.data.chains.clock import Clock
from jaxprice.data.chains.exchanges import is_future
from jaxprice.data.notes import Notes, about, listing, show
from jaxprice.data.positions.dating import exchange_of, years_left
from jaxprice.errors import InputError
from jaxprice.fields import replace
from jaxprice.market import Curve, Market
from jaxprice.workflows.commentary import Commentary

_Result = TypeVar("_Result")

# A few options are repeated up to this many, and so share the compiled code of a large book.
_LEAST = 32
# A curve that is rolled forward gets a point this many years out, to keep its last forward rate.
_FAR = 100.0


class Group(NamedTuple):
    """Options of one style with one carry, which one call prices. `rows` are their positions."""

    rows: np.ndarray
    style: type[American] | type[European]
    carry: Market
    kind: np.ndarray
    strike: np.ndarray
    maturity: np.ndarray
    spot: np.ndarray

    def where(self, chosen: np.ndarray) -> "Group":
        """Some of the options."""
        return Group(self.rows[chosen], self.style, self.carry, *(x[chosen] for x in self[3:]))

    def call(self, function: Callable[..., _Result], values: np.ndarray) -> _Result:
        """`function(option, market, values)`, as NumPy arrays with the options on the last axis."""
        size = len(self.rows)
        arrays = [*self[3:], values]
        if size < _LEAST:
            arrays = [x[..., np.minimum(np.arange(_LEAST), size - 1)] for x in arrays]
        *terms, spot, values = arrays
        found = function(self.style(*terms), replace(self.carry, spot=spot), values)
        return jax.tree.map(lambda x: np.asarray(x)[..., :size], found)


def groups_of(options: pd.DataFrame, carries: dict[str, Market]) -> Iterator[Group]:
    """An option that expires before any dividend needs no grid, and joins others that do not."""
    codes, names = pd.factorize(options["underlying"])
    maturity = options["maturity"].to_numpy(float)
    firsts = np.array([next_dividend(carries[name])[0] for name in names])
    numbers: dict[Any, int] = {}
    distinct: list[Market] = []

    def number(carry: Market) -> int:
        rates: Any = carry.rate, carry.dividend_yield
        key = (*(id(x) if isinstance(x, Curve) else float(x) for x in rates), id(carry.dividends))
        if key not in numbers:
            numbers[key] = len(distinct)
            distinct.append(carry)
        return numbers[key]

    own = [carries[name] for name in names]
    plain = np.array(
        [number(replace(x, dividends=None) if x.has_dividends else x) for x in own], int
    )
    paying = np.array([number(x) for x in own], int)
    labels = np.where(firsts[codes] <= maturity + 1e-9, paying[codes], plain[codes])
    labels = 2 * labels + (options["exercise"] == "european").to_numpy(bool)
    kind = np.where(options["type"] == "call", 1.0, -1.0)
    fields = kind, options["strike"].to_numpy(float), maturity, options["spot"].to_numpy(float)
    for label, rows in pd.Series(labels).groupby(labels).indices.items():
        carry, is_european = divmod(int(label), 2)  # pyright: ignore[reportArgumentType]
        style = European if is_european else American
        # On a grid, the contracts of a tile wait for the one with the most steps.
        rows = rows[np.lexsort((maturity[rows], kind[rows]))]
        positions = options.index.to_numpy()[rows]
        yield Group(positions, style, distinct[carry], *(x[rows] for x in fields))


def next_dividend(carry: Market) -> tuple[float, float]:
    """Its time, which is infinite if there is none, and its amount or fraction."""
    if not carry.has_dividends:
        return np.inf, 0.0
    times, drops = map(np.asarray, jax.tree.leaves(carry.dividends))
    first = np.min(times[(times > 0) & (drops > 0)], initial=np.inf)
    return float(first), float(drops[times == first].sum())


def rolled(carry: Market, elapsed: float) -> Market:
    """The carry some time later: each day keeps its forward rate, and dividends draw nearer."""
    if not elapsed:
        return carry
    changes: dict[str, Any] = {}
    for name in ("rate", "dividend_yield"):
        if isinstance(rate := getattr(carry, name), Curve):
            curve = HostCurve.of(rate)
            ends = np.append(curve.times[curve.times > elapsed + 1e-6], curve.times[-1] + _FAR)
            start = curve(np.array(elapsed)) if elapsed > 0 else curve.zero_rates[0] * elapsed
            changes[name] = Curve(ends - elapsed, (curve(ends) - start) / (ends - elapsed))
    if carry.dividends is not None:
        times = np.asarray(carry.dividends.times) - elapsed
        changes["dividends"] = replace(carry.dividends, times=times)
    return replace(carry, **changes)


def given_carries(
    options: pd.DataFrame, inputs: CarryInputs, now: dt.datetime | None, commentary: Commentary
) -> dict[str, Market]:
    """The carry of underlyings that have no chain: what the caller gave, and otherwise none."""
    if options.empty:
        return {}
    notes = Notes()
    rate = inputs.rate(now and now.date(), notes)
    commentary.tell(*notes)
    terms = options.groupby("underlying", sort=False).agg(
        {"spot": "first", "maturity": "max", "calendar": "first"}
    )
    if rate is None:
        commentary.warn(f"The rate is 0 for {listing(terms.index)}. Give rate=, or a chain.")
    rate, dividend_yield = 0.0 if rate is None else rate, inputs.dividend_yield
    plain = Market(1.0, rate, 0.0 if dividend_yield is None else dividend_yield)
    carries, unpaid = {}, []
    for name, spot, horizon, calendar in terms.itertuples():
        carries[name] = plain
        if is_future(name):
            carries[name] = Market(1.0, rate, rate)
            commentary.warn(f"{show(name)} is taken for a future, at {spot:g} for every expiry.")
            continue
        if not inputs.lacks_dividends_of(name):
            notes, clock = Notes(), now and Clock.at(now, exchange_of(calendar))
            dividends = inputs.dividends(name, spot, clock, horizon, notes)
            commentary.tell(*(about(name, note) for note in notes))
            carries[name] = plain if dividends is None else replace(plain, dividends=dividends)
        if carries[name] is plain and dividend_yield is None:
            unpaid.append(name)
    if unpaid:
        commentary.tell(f"No dividend is assumed for {listing(unpaid)}; dividends= gives some.")
    return carries


def time_since(chain: Chain, now: dt.datetime | None, calendar: str) -> float:
    """The years from a chain's quotes to the book's moment, by the time left to its expiries."""
    quoted = chain.table.iloc[chain.rows].drop_duplicates(["expiry", "maturity"])
    if now is None or chain.date is None or quoted["expiry"].isna().all():
        return 0.0
    then = dt.datetime.combine(chain.date, dt.time())
    # Under this root no option settles at the open, so the longest time of each day is compared.
    days = quoted.groupby("expiry", as_index=False)["maturity"].max()
    days = days.assign(root="-", underlying="", calendar=calendar)
    early = days["maturity"] - years_left(days, then, Notes())
    if np.ptp(early) > 1.01 / 365:
        raise InputError("A book counts time in calendar days. Read its chains with act/365.")
    later = days["maturity"] - early - years_left(days, now, Notes())
    return float(max(early.max(), 0.0) + later.iloc[-1])
