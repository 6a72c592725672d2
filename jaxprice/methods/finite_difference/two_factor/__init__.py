"""The grid in spot and variance, for stochastic volatility with or without jumps.

It is second order in both axes and in time, though early exercise lowers the order in time.
"""

import jax.numpy as jnp
from jax import Array

from jaxprice.contracts import American, Vanilla
from jaxprice.market import Market
from jaxprice.methods.base import solved
from jaxprice.methods.finite_difference.settings import GridSettings
from jaxprice.methods.finite_difference.two_factor.exercise_region import exercise_region
from jaxprice.methods.finite_difference.two_factor.march import Grid
from jaxprice.methods.finite_difference.two_factor.valuation import grid_price
from jaxprice.models import AbstractStochasticVolModel
from jaxprice.results import Solution
from jaxprice.status import Status

_SPACE_STEPS = 80
# Dividends and exercise dates leave kinks, which need more nodes.
_SPACE_STEPS_WITH_DATES = 128
_VARIANCE_STEPS = 15
_BOUNDARY_SPACE_STEPS = 256
_BOUNDARY_VARIANCE_STEPS = 30
_NODES_IN_CACHE = 12_000


def obstacle(
    method: GridSettings, option: Vanilla, market: Market, model: AbstractStochasticVolModel
) -> str | None:
    return "stochastic volatility by the explicit scheme" if method.scheme == "explicit" else None


def solve(
    method: GridSettings, option: Vanilla, market: Market, model: AbstractStochasticVolModel
) -> Solution:
    return solved(grid_price(_price_grid(method, option, market), option, market, model))


def boundary(
    method: GridSettings,
    option: Vanilla,
    market: Market,
    model: AbstractStochasticVolModel,
    times: Array,
) -> tuple[Array, Array, Array]:
    grid = _grid(method, _BOUNDARY_SPACE_STEPS, _BOUNDARY_VARIANCE_STEPS)
    lower, upper, found = exercise_region(grid, option, market, model, times.T)
    return lower.T, upper.T, jnp.where(found, Status.OK.value, Status.NOT_CONVERGED.value)


def shared_fields(
    method: GridSettings, option: Vanilla, market: Market, model: AbstractStochasticVolModel
) -> frozenset[str]:
    return frozenset({"spot"} if market.has_cash_dividends else {"kind", "strike", "spot"})


def chunk_size(
    method: GridSettings, option: Vanilla, market: Market, model: AbstractStochasticVolModel
) -> int:
    return 8


def _price_grid(method: GridSettings, option: Vanilla, market: Market) -> Grid:
    is_plain = isinstance(option, American) and not market.has_dividends
    return _grid(method, _SPACE_STEPS if is_plain else _SPACE_STEPS_WITH_DATES, _VARIANCE_STEPS)


def _grid(method: GridSettings, space_steps: int, variance_steps: int) -> Grid:
    return Grid(
        method.space_steps or space_steps,
        method.variance_steps or variance_steps,
        method.time_steps,
        first_order=method.scheme == "implicit",
    )
