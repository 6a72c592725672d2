"""Fill in the results of a table of positions: statuses, volatilities, Greeks and flags."""

import numpy as np
import pandas as pd

from jaxprice.data.chains.exchanges import is_future
from jaxprice.data.notes import count, listing
from jaxprice.data.positions import reading
from jaxprice.workflows.chain.programs import GREEKS
from jaxprice.workflows.commentary import Commentary
from jaxprice.workflows.positions import markets, valuation
from jaxprice.workflows.positions.scenarios import LEAST_VOL

REASONS = reading.REASONS | {
    "expired": "the expiry has passed; check date=",
    "missing_spot": "no price for the underlying: give spot=, or a chain",
    "missing_vol": "no mark: give vol=, or a chain",
    "below_bound": "a mark lower than any volatility gives: give vol=, or a chain",
    "above_bound": "a mark higher than any volatility gives: give vol=, or a chain",
    "no_time_value": "a mark on its lower bound, which fixes no volatility: give vol=, or a chain",
    "invalid_input": "a value out of range",
    "not_converged": "the method gives no price to trust",
}


_SOURCES = {
    "chain": "a chain's surface",
    "mark": "their marks",
    "vol": "vol=",
    "column": "the file",
}


def screen(table: pd.DataFrame) -> None:
    """Give a status to what the market shows to be wrong or missing."""
    ratio = table["strike"] / table["spot"]
    flags = {
        "invalid_quantity": ~np.isfinite(table["quantity"] * table["multiplier"]),
        "expired": table["maturity"] < 0,
        "missing_spot": ~(table["spot"] > 0) & (table["type"] != "cash"),
        "invalid_strike": (ratio > reading.FARTHEST_STRIKE) | (ratio * reading.FARTHEST_STRIKE < 1),
    }
    found = np.select(list(flags.values()), list(flags), "ok")
    table["status"] = table["status"].where(table["status"] != "ok", found)


def choose_vols(
    table: pd.DataFrame, groups: list[markets.Group], given: pd.Series, commentary: Commentary
) -> np.ndarray:
    """Set `iv` and `vol_source`. Returns the volatilities to price with."""
    live = (table["type"].isin(["call", "put"]) & (table["status"] == "ok")).to_numpy(bool)
    marks = table["mark"].where(table["iv"].isna()).to_numpy(float)
    implied, reasons = valuation.vols_of_marks(groups, marks)
    candidates = [x.to_numpy(float) for x in (table["iv"], pd.Series(implied), given, table["vol"])]
    expiring = live & (table["maturity"] == 0).to_numpy(bool)
    known = [live & ~expiring & (x > 0) for x in candidates]
    vols = np.select(known, candidates, np.nan)
    table["iv"], table["vol_source"] = vols, np.select(known, list(_SOURCES), "")
    table["status"] = table["status"].mask(live & ~expiring & np.isnan(vols), reasons)

    counts = table["vol_source"].value_counts()
    if used := [
        f"{counts[name]:,} from {text}" for name, text in _SOURCES.items() if name in counts
    ]:
        commentary.tell(f"Volatilities: {', '.join(used)}.")
    if given.notna().any() and "vol" not in counts:
        commentary.tell("vol= is not used, since a chain or a mark comes before it.")
    if (passed := live & (marks > 0) & np.isnan(implied) & np.isfinite(vols)).any():
        lines = listing(table["line"][passed])
        commentary.warn(f"The marks on these lines fix no volatility, and are not used: {lines}.")
    if expiring.any():
        commentary.warn(
            f"The options on these lines expire today, and are worth their payoff at the close: "
            f"{listing(table['line'][expiring])}. date= takes an earlier time, as in '... 14:30'."
        )
    return np.where(expiring, 1.0, vols)  # At expiry any volatility gives the payoff.


def valued_only(groups: list[markets.Group], table: pd.DataFrame) -> list[markets.Group]:
    """The groups, without the options that have a status other than `ok`."""
    is_ok = (table["status"] == "ok").to_numpy(bool)
    return [group.where(is_ok[group.rows]) for group in groups if is_ok[group.rows].any()]


def add_values(table: pd.DataFrame, groups: list[markets.Group], vols: np.ndarray) -> None:
    """Set the price of a unit, and the position's value and Greeks."""
    units = valuation.unit_values(groups, vols)
    table["status"] = table["status"].where(table["status"] != "ok", units["status"]).astype("str")
    is_ok, kind = table["status"] == "ok", table["type"]
    is_linear = kind.isin(["stock", "future"])
    units.loc[is_linear | (kind == "cash"), list(GREEKS)] = 0.0
    units["delta"] = units["delta"].mask(is_linear, 1.0)
    # A future stands still when the rate moves, so its yield moves with the rate.
    futures = [name for name in table["underlying"].unique().tolist() if is_future(name)]
    units["rho"] += units["dividend_rho"].where(table["underlying"].isin(futures)).fillna(0.0)

    size = (table["quantity"] * table["multiplier"]).where(is_ok)
    price = units["price"].mask(is_linear, table["spot"]).mask(kind == "cash", 1.0).where(is_ok)
    table["price"], table["value"] = price, size * price.mask(kind == "future", 0.0) + 0.0
    for name in GREEKS:
        table[name] = size * units[name] + 0.0  # The sum turns -0 into 0.
    table["cash_delta"] = table["delta"] * table["spot"].fillna(0.0)
    table["cash_gamma"] = table["gamma"] * table["spot"].fillna(0.0) ** 2 / 100


def flag_exercise(
    table: pd.DataFrame, groups: list[markets.Group], vols: np.ndarray, commentary: Commentary
) -> None:
    """An option that is marked with no time value has no volatility, but is the likeliest to go."""
    is_bare = table["status"].isin(["below_bound", "no_time_value"])
    is_short = (table["quantity"] < 0) & (is_bare | (table["status"] == "ok"))
    prices = table["price"].mask(is_bare, table["mark"]).to_numpy(float)
    vols = np.where(is_bare, LEAST_VOL, vols)
    times = valuation.exercise_times(groups, vols, prices, is_short.to_numpy(bool))
    table["early_exercise"] = np.isfinite(times)
    for rows, when in ((times > 0, "before the next dividend"), (times == 0, "today")):
        if rows.any():
            commentary.warn(
                f"The short options on these lines are likely to be exercised {when}: "
                f"{listing(table['line'][rows])}."
            )


def tell_statuses(table: pd.DataFrame, commentary: Commentary) -> None:
    """Warn of what the totals leave out, and why."""
    for status, lines in table["line"][table["status"] != "ok"].groupby(table["status"]):
        commentary.warn(
            f"The totals leave out {count(len(lines), 'position')} as {status} "
            f"({REASONS.get(str(status), 'so marked')}), on these lines: {listing(lines)}."
        )
