"""The grid in spot and variance, for stochastic volatility with or without jumps.

An American option's value V(t, S, v), at the spot S and the variance v, solves Heston's equation as
a complementarity problem:

    max(V_t + v S^2 V_SS / 2 + rho xi v S V_Sv + xi^2 v V_vv / 2
            + (r - q) S V_S + kappa (theta - v) V_v - r V + J V,  kind (S - K) - V) = 0.       (1)

J is the generator of Bates's compensated jumps, and 0 under Heston. Without early exercise the
first term alone is 0. The Greek letters are the model's fields, and r and q are the market's
forward rate and yield. The modules solve it in this order, and number their equations in one run:

    coordinates   (2)       changes variables so that the equation does not depend on time
    mesh                    places the nodes, by the sizes in `scales`
    operators     (3)-(4)   shears the grid and takes differences
    jumps         (5)       adds J
    scheme        (6)-(9)   takes the time steps, with early exercise
    roll_back     (10)      runs from expiry to today, through dividends and exercise dates
    refinement              solves a hard contract again on a fine grid, by `error_indicators`
    valuation     (11)      reads the price, with an exact European one as control variate

It is second order in both axes and in time, though early exercise lowers the order in time to
between 1.2 and 1.7. The implicit scheme is first order in time.
"""

import jax.numpy as jnp
from jax import Array

from jaxprice.contracts import American, Vanilla
from jaxprice.market import Market
from jaxprice.methods.base import solved
from jaxprice.methods.finite_difference.settings import GridSettings
from jaxprice.methods.finite_difference.two_factor.exercise_region import exercise_region
from jaxprice.methods.finite_difference.two_factor.roll_back import GridSize
from jaxprice.methods.finite_difference.two_factor.valuation import grid_price
from jaxprice.models import AbstractStochasticVolModel
from jaxprice.results import Solution
from jaxprice.status import Status

# Steps in the spot and in the variance, and in time for the easiest contract. The sizes aim at an
# error of 2e-4 of the strike; docs/methods/two-factor-grid.md gives the errors measured with them.
_ORDINARY = (80, 15, 18.0)
# Dividends and exercise dates leave kinks, and jumps spread the nodes thin.
_DETAILED = (128, 15, 18.0)
_FINE = (256, 40, 45.0)
_FINEST = (512, 80, 90.0)
_FOR_BOUNDARY = (256, 30, 45.0)
# Up to this many cells, sixteen solves fit the cache.
_SMALL_GRID = 600


def obstacle(
    method: GridSettings, option: Vanilla, market: Market, model: AbstractStochasticVolModel
) -> str | None:
    return "stochastic volatility by the explicit scheme" if method.scheme == "explicit" else None


def solve(
    method: GridSettings, option: Vanilla, market: Market, model: AbstractStochasticVolModel
) -> Solution:
    is_sized = method.space_steps is not None or method.variance_steps is not None
    fine = None if is_sized else _grid(method, *_FINE)
    grid = _price_grid(method, option, market, model)
    value, doubted = grid_price(grid, fine, option, market, model)
    # Settings of the caller's own are a choice of accuracy too.
    if method.time_steps is not None or method.scheme != "crank_nicolson":
        return solved(value)
    status = jnp.where(doubted, Status.NOT_CONVERGED.value, Status.OK.value)
    return Solution(value, jnp.broadcast_to(status, value.shape).astype(jnp.int32))


def finer_price(option: Vanilla, market: Market, model: AbstractStochasticVolModel) -> Array:
    """The price on the next grid after the one that the default settings take."""
    fine, finest = (_grid(GridSettings(), *sizes) for sizes in (_FINE, _FINEST))
    return grid_price(fine, finest, option, market, model)[0]


def boundary(
    method: GridSettings,
    option: Vanilla,
    market: Market,
    model: AbstractStochasticVolModel,
    times: Array,
) -> tuple[Array, Array, Array]:
    grid = _grid(method, *_FOR_BOUNDARY)
    lower, upper, found = exercise_region(grid, option, market, model, times.T)
    return lower.T, upper.T, jnp.where(found, Status.OK.value, Status.NOT_CONVERGED.value)


def shared_fields(
    method: GridSettings, option: Vanilla, market: Market, model: AbstractStochasticVolModel
) -> frozenset[str]:
    # Deep in the money a price has kinks in dividend / strike, so each strike needs its own solve.
    return frozenset({"spot"} if market.has_cash_dividends else {"kind", "strike", "spot"})


def chunk_size(
    method: GridSettings, option: Vanilla, market: Market, model: AbstractStochasticVolModel
) -> int:
    grid = _price_grid(method, option, market, model)
    return 16 if grid.space_steps * grid.variance_steps <= _SMALL_GRID else 8


def _price_grid(
    method: GridSettings, option: Vanilla, market: Market, model: AbstractStochasticVolModel
) -> GridSize:
    is_plain = isinstance(option, American) and not market.has_dividends and model.jumps is None
    return _grid(method, *(_ORDINARY if is_plain else _DETAILED))


def _grid(
    method: GridSettings, space_steps: int, variance_steps: int, base_steps: float
) -> GridSize:
    if method.space_steps is not None:
        # Refining the spot alone would leave the error of the time steps.
        base_steps *= max(method.space_steps / space_steps, 1.0) ** 0.8
    return GridSize(
        method.space_steps or space_steps,
        method.variance_steps or variance_steps,
        method.time_steps,
        base_steps,
        first_order=method.scheme == "implicit",
    )
