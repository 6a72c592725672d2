"""Every position, priced again on a grid of moves in the spot, the volatility and time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxprice._dates import refuse_dates
from jaxprice._runtime.blocks import in_blocks
from jaxprice._runtime.executables import cached_executable
from jaxprice.errors import InputError
from jaxprice.fields import replace
from jaxprice.market import Market
from jaxprice.workflows.positions.markets import Group, rolled
from jaxprice.workflows.positions.valuation import price_of
from jaxprice.workflows.values import number

Moves = float | str | Sequence[float | str] | np.ndarray | None

SPOT_MOVES = (-0.2, -0.15, -0.1, -0.05, 0.0, 0.05, 0.1, 0.15, 0.2)
VOL_MOVES = (-0.1, -0.05, 0.0, 0.05, 0.1)
DAYS = (0.0, 1.0, 7.0)
LEAST_VOL = 0.01
_BLOCK = 2048


class ScenarioGrid(NamedTuple):
    """The moves. Scenarios run over the spots, then the volatilities, then the days."""

    spot_moves: np.ndarray
    vol_moves: np.ndarray
    days: np.ndarray

    @classmethod
    def of(cls, spot_moves: Moves, vol_moves: Moves, days: Moves) -> "ScenarioGrid":
        grid = cls(
            _moves("spot_moves", spot_moves, SPOT_MOVES),
            _moves("vol_moves", vol_moves, VOL_MOVES),
            _moves("days", days, DAYS),
        )
        if grid.days.min() < 0:
            raise InputError("days= counts the days ahead, so it cannot be negative.")
        if grid.spot_moves.min() <= -1:
            raise InputError(
                "spot_moves= are shares of the spot above -100%, such as -0.1 or -10%."
            )
        return grid

    def to_frame(self) -> pd.DataFrame:
        spots, vols, days = (x.ravel() for x in np.meshgrid(*self, indexing="ij"))
        return pd.DataFrame({"spot_move": spots, "vol_move": vols, "days": days})


def _moves(name: str, given: Any, default: tuple[float, ...]) -> np.ndarray:
    refuse_dates(f"{name}=", given)
    if isinstance(given, str):
        given = given.replace(";", ",").split(",")
    texts = [str(x).strip() for x in np.ravel(default if given is None else given).tolist()]
    moves = [number(name, text, lambda _: None) for text in texts]
    for text, move in zip(texts, moves, strict=True):
        if name != "days" and abs(move) > 1 and not text.endswith("%"):
            raise InputError(
                f"In {name}=, {text} would mean {move:.0%}. Write {text}% or {move / 100:g}."
            )
    if not moves:
        raise InputError(f"{name}= needs at least one value.")
    return np.array(list(dict.fromkeys(moves)))


def moved_vols(vols: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """A move takes no volatility below one point."""
    return np.maximum(vols + moves, np.minimum(vols, LEAST_VOL))


def scenario_prices(group: Group, vols: np.ndarray, grid: ScenarioGrid) -> np.ndarray:
    """The price of one unit of each of a group's options, with a column for each scenario."""
    moved = moved_vols(vols[group.rows], grid.vol_moves[:, None])
    if group.carry.has_flat_rates and not group.carry.has_dividends:
        option = group.style(group.kind, group.strike, group.maturity)
        return in_blocks(
            lambda option, market, rows: _flat_prices(option, market, moved[:, rows], grid),
            *(option, replace(group.carry, spot=group.spot), np.arange(len(group.rows))),
            size=_BLOCK,
        )

    def after(years: float) -> np.ndarray:
        later = group._replace(
            carry=rolled(group.carry, years),
            maturity=np.maximum(group.maturity - years, 0.0),
            spot=group.spot * (1 + grid.spot_moves[:, None, None]),
        )
        return later.call(price_of, moved)

    # Curves and dividends differ from day to day, and would be copied for every price of one call.
    prices = np.stack([after(years) for years in grid.days / 365], axis=2)
    return prices.reshape(-1, len(group.rows)).T


@cached_executable
def _flat_prices(option: Any, market: Market, vols: Array, grid: ScenarioGrid) -> Array:
    """The whole grid in one call, in which the moves of the spot share a solve."""
    maturity = jnp.maximum(option.maturity - grid.days[:, None] / 365, 0.0)
    spot = market.spot * (1 + grid.spot_moves[:, None, None, None])
    prices = price_of(replace(option, maturity=maturity), replace(market, spot=spot), vols[:, None])
    return prices.reshape(-1, vols.shape[1]).T
