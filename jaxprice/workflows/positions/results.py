"""What `risk` returns."""

import dataclasses
import datetime as dt
from functools import cached_property

import jax
import numpy as np
import pandas as pd
import scipy.sparse

from jaxprice.workflows.chain.programs import GREEKS
from jaxprice.workflows.positions.markets import Group
from jaxprice.workflows.positions.scenarios import ScenarioGrid, moved_vols, scenario_prices
from jaxprice.workflows.values import choice

LEVELS = ("position", "underlying", "expiry", "account", "total")
_SUMMED = ("value", *GREEKS, "cash_delta", "cash_gamma")
_NAMING = ("underlying", "type", "strike", "expiry", "quantity", "multiplier")


@dataclasses.dataclass(frozen=True, eq=False)
class Risk:
    """A book's value, Greeks and scenarios. The scenarios are priced when they are first read.

    Every sum is over the positions whose status is `ok`. It comes with their number, `positions`,
    and with the number that it leaves out, `left_out`.

    Attributes:
        positions: A row for each position. `value` and the Greeks are times the quantity and the
            multiplier, and `price` is that of one unit. `vol_source` says where `iv` is from, and
            `early_exercise` marks a short option that is likely to be exercised.
        date: The day of the valuation, or `None` if the book has only times to expiry.
        notes: Every guess, assumption and warning of the call.
    """

    positions: pd.DataFrame
    date: dt.date | None
    notes: tuple[str, ...]
    _groups: list[Group] = dataclasses.field(repr=False)
    _vols: np.ndarray = dataclasses.field(repr=False)
    _grid: ScenarioGrid = dataclasses.field(repr=False)

    @property
    def by_underlying(self) -> pd.DataFrame:
        """The value and the Greeks, with a row for each underlying."""
        return self.to_frame("underlying")

    @property
    def total(self) -> pd.DataFrame:
        """The value and the Greeks of the whole book, in one row."""
        return self.to_frame("total")

    @property
    def scenarios(self) -> pd.DataFrame:
        """The whole book's `value` and `pnl`, with a row for each scenario."""
        return self.to_frame(scenarios=True)

    def to_frame(self, by: str | None = None, *, scenarios: bool = False) -> pd.DataFrame:
        """The table that `jaxprice risk` prints.

        Args:
            by: `"position"`, `"underlying"`, `"expiry"`, `"account"` or `"total"`. By default
                the positions, or with `scenarios` the total.
            scenarios: Whether to give the profit and loss in each scenario, in place of the Greeks.

        Returns:
            A row for each of those, or for each of those and each scenario.
        """
        by = choice("by=", by or ("total" if scenarios else "position"), LEVELS)
        if by == "position":
            return self._scenarios_by_position() if scenarios else self.positions.copy()
        size = len(self.positions)
        if by == "total":
            codes, labels = np.zeros(size, int), pd.DataFrame(index=range(1))
        else:
            codes, names = pd.factorize(self.positions[by], by == "expiry", use_na_sentinel=False)
            labels = pd.DataFrame({by: names})
        members = scipy.sparse.csr_array(
            (np.ones(size), (codes, np.arange(size))), (len(labels), size)
        )
        if scenarios:
            return self._summed_scenarios(labels, members)
        valued = members @ (self.positions["status"] == "ok").to_numpy(float)
        sums = members @ np.nan_to_num(self.positions[list(_SUMMED)].to_numpy(float))
        columns = dict(zip(_SUMMED, np.where(valued > 0, sums.T, np.nan), strict=True))
        counts = {"positions": valued, "left_out": members.sum(axis=1) - valued}
        return labels.assign(**columns, **{name: x.astype(int) for name, x in counts.items()})

    @cached_property
    def _prices(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Sets of positions, and the price of one unit of each, with a column for each scenario."""
        with jax.enable_x64(True):
            found = [(x.rows, scenario_prices(x, self._vols, self._grid)) for x in self._groups]
        table = self.positions
        is_linear = table["type"].isin(["stock", "future", "cash"]) & (table["status"] == "ok")
        linear, moves = table[["type", "price"]][is_linear], self._grid.to_frame()["spot_move"]
        growth = 1 + np.outer(linear["type"] != "cash", moves)
        return [*found, (np.flatnonzero(is_linear), linear[["price"]].to_numpy(float) * growth)]

    def _sizes(self) -> np.ndarray:
        return (self.positions["quantity"] * self.positions["multiplier"]).to_numpy(float)

    def _summed_scenarios(
        self, labels: pd.DataFrame, members: scipy.sparse.csr_array
    ) -> pd.DataFrame:
        table, moves = self.positions, self._grid.to_frame()
        value, price = (table[name].to_numpy(float) for name in ("value", "price"))
        pnl, base, valued = np.zeros((3, len(labels), len(moves)))
        sizes = self._sizes()
        for rows, prices in self._prices:
            own, changes = members[:, rows], prices - price[rows, None]
            is_priced = np.ones((len(rows), 1))
            if np.isnan(changes).any():
                is_priced, changes = np.isfinite(changes).astype(float), np.nan_to_num(changes)
            pnl += (own * sizes[rows]) @ changes
            base += (own * value[rows]) @ is_priced
            valued += own @ is_priced
        pnl = np.where(valued > 0, pnl, np.nan)
        return labels.merge(moves, how="cross").assign(
            value=(base + pnl).ravel(),
            pnl=pnl.ravel(),
            positions=valued.ravel().astype(int),
            left_out=(members.sum(axis=1)[:, None] - valued).ravel().astype(int),
        )

    def _scenarios_by_position(self) -> pd.DataFrame:
        table = self.positions
        prices = np.full((len(table), len(self._grid.to_frame())), np.nan)
        for chosen, found in self._prices:
            prices[chosen] = found
        columns = [*_NAMING, "spot", "iv", "maturity", "value", "status", "line"]
        rows = table[columns].merge(self._grid.to_frame(), how="cross")
        pnl = (self._sizes()[:, None] * (prices - table["price"].to_numpy()[:, None])).ravel()
        rows = rows.assign(
            spot=rows["spot"] * (1 + rows["spot_move"]),
            iv=moved_vols(rows["iv"].to_numpy(), rows["vol_move"].to_numpy()),
            maturity=(rows["maturity"] - rows["days"] / 365).clip(lower=0.0),
            price=prices.ravel(),
            value=rows["value"] + pnl,
            pnl=pnl,
            status=rows["status"].mask((rows["status"] == "ok") & np.isnan(pnl), "not_converged"),
        )
        moved = ["spot", "iv", "maturity", "price", "value", "pnl", "status", "line"]
        return rows[[*_NAMING, "spot_move", "vol_move", "days", *moved]]

    def __repr__(self) -> str:
        tables = [self.by_underlying, self.total.assign(underlying="total")]
        shown = pd.concat(tables).to_string(index=False, float_format="{:,.2f}".format, max_rows=30)
        return f"{f'Risk {self.date or str()}'.strip()}\n{shown}"
