"""The roll back from maturity to today, through dividends and exercise dates.

It starts from u = max(kind (X - 1), 0), and `step_back` covers the period between two events. A
proportional dividend leaves X as it is. Across a cash dividend D at the time t,

    u_before(X) = u_after(max(X L_before - D G(t) exp(-mu (T - t)) / K, 0) / L_after),      (10)

in the symbols of equation (2). Where the holder may exercise, u then becomes max(u, g).

Up to three channels take the same steps: a European option that leaves out (10) and whose exact
price is known, the same with cash dividends, and the option with early exercise. Their errors
cancel in their differences.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.contracts import American, Bermudan, European, Vanilla
from jaxprice.market import Market
from jaxprice.methods._shared.events import Events
from jaxprice.methods.finite_difference.two_factor import interpolation, mesh
from jaxprice.methods.finite_difference.two_factor.coordinates import Coordinates
from jaxprice.methods.finite_difference.two_factor.jumps import with_jumps
from jaxprice.methods.finite_difference.two_factor.operators import (
    Operator,
    heston_operator,
    shear_of,
)
from jaxprice.methods.finite_difference.two_factor.scales import Scales
from jaxprice.methods.finite_difference.two_factor.scheme import step_back
from jaxprice.models import AbstractStochasticVolModel
from jaxprice.numerics.uniform_grid import kink_correction

# Even the shortest period starts from a kink, which takes a few steps to smooth.
_FEWEST_STEPS = 3.0


class GridSize(NamedTuple):
    """The size of a solve.

    Attributes:
        space_steps: The steps in the spot.
        variance_steps: The steps in the variance.
        time_steps: The steps up to maturity, or `None` for as many as each contract needs.
        base_steps: In that case, the steps of the easiest contract.
        first_order: Whether every step is fully implicit.
    """

    space_steps: int
    variance_steps: int
    time_steps: int | None
    base_steps: Array | float
    first_order: bool


class Profile(NamedTuple):
    """Values across the spot at the variance `v0`, in strikes. Each field is (spot, P, B).

    At an exercise date or a dividend they are the values of holding on.

    Attributes:
        moneyness: The nodes as spot over strike, from deep in the money outwards.
        time_value: The option's value less kind x (moneyness - 1).
        premium: Its value less the European option's.
        cash_effect: The European value less that with dividends in proportion to the spot, of the
            sizes that leave the forward unchanged where it equals the strike.
    """

    moneyness: Array
    time_value: Array
    premium: Array
    cash_effect: Array


def roll_back(
    grid: GridSize,
    events: Events,
    option: Vanilla,
    market: Market,
    model: AbstractStochasticVolModel,
    kind: Array,
    strike: Array,
    boundary: mesh.Focus | None = None,
) -> Profile:
    """A profile at each event, on a first axis, for each `kind` and `strike`, (P, B).

    The strike matters only beside cash dividends. Nodes crowd round today's `boundary`, if known.
    """
    maturity, is_american = option.maturity, isinstance(option, American)
    has_cash, is_early = market.has_cash_dividends, not isinstance(option, European)
    scales = Scales.of(model, maturity)
    coordinates = Coordinates(market, maturity, kind, jnp.zeros_like(kind))
    # A European option shares the American grid, so that it is never priced above its twin.
    coordinates = (
        coordinates
        if isinstance(option, Bermudan)
        else coordinates.following_boundary(scales.core_std_dev)
    )
    # D G(t) / K for each event, and L(t) just before it.
    cash = (events.cash * coordinates.growth(events.time))[:, None] / (strike if has_cash else 1.0)
    kept = lax.cumprod(1 - events.fraction, reverse=True)[:, None]
    dividend_factors = (1 + lax.cumsum(cash, reverse=True)) / kept

    cash_time = (
        (events.cash * events.time).sum(0) / (events.cash.sum(0) + 1e-12) if has_cash else None
    )
    logs = mesh.spot_nodes(
        coordinates, model, scales, dividend_factors[0], cash_time, boundary, grid.space_steps
    )
    variances = mesh.variance_nodes(model, scales, grid.variance_steps)
    at_v0 = interpolation.lagrange_weights(variances, model.v0)
    shear = shear_of(model, scales, maturity, grid.variance_steps)
    operator = heston_operator(logs, variances, model, coordinates.drift, scales, shear)
    if (jumps := model.jumps) is not None:
        operator = with_jumps(operator, jumps, logs, (1 - model.rho**2) * variances)
    lengths = jnp.diff(events.time, axis=0, append=maturity[None])
    has_events = len(lengths) > 1
    counts = lax.stop_gradient(_step_counts(grid, lengths, coordinates, model, scales, operator))

    # X at each node, by equation (3). The last channel is the one that may be exercised.
    shear_factors = jnp.exp(shear * (variances - model.v0))
    nodes = jnp.exp(logs)[:, None, None] * shear_factors[:, None, None]
    channel = np.arange(1 + has_cash + is_early)[:, None, None]
    exercises = (channel == channel.max()) & is_early

    def to_event(state: tuple[Array, Array], row: tuple) -> tuple[tuple[Array, Array], Profile]:
        (values, later_factor), (event, length, count, dividend, dividend_factor) = state, row

        def line_after(done: Array) -> tuple[Array, Array]:
            slope, level = coordinates.exercise_line(event.time + (length - done), later_factor)
            return slope, jnp.where(exercises, level, jnp.inf)

        def stepped(values: Array) -> Array:
            line = line_after if is_american else None
            return step_back(
                operator, values, length, count, nodes, line, first_order=grid.first_order
            )

        def dropped(values: Array) -> Array:
            """Equation (10)."""
            paid = dividend * jnp.exp(-coordinates.drift * (maturity - event.time))
            before = _after_drop(nodes, values, (nodes * dividend_factor - paid) / later_factor)
            return jnp.where((channel > 0) & (dividend > 0), before, values)

        # Schedules are padded, and often run past expiry, so many periods are empty.
        values = _if_any(length > 0, stepped, values) if has_events else stepped(values)
        if has_cash:
            values = _if_any(dividend > 0, dropped, values)
        slope, level = coordinates.exercise_line(event.time, dividend_factor)
        exercise = slope * nodes - level
        found = profile(values, exercise, event.time, dividend_factor)
        if is_early and has_events:
            values += jnp.where(exercises & event.exercise, _positive_part(exercise - values), 0.0)
        return (values, dividend_factor), found

    def profile(values: Array, exercise: Array, time: Array, dividend_factor: Array) -> Profile:
        """Equation (2) undone, at the variance v0."""
        own, european, control = (values[:, :, k, None] for k in (-1, int(has_cash), 0))
        # Rounding must not lift a node out of the exercise region.
        rounding = (
            8 * jnp.finfo(own.dtype).eps * (jnp.abs(exercise) + coordinates.compounding(time))
        )
        excess = jnp.where(jnp.abs(own - exercise) < rounding, 0.0, own - exercise)
        parts = (excess, own - european, european - control)
        return Profile(
            jnp.exp(logs) * coordinates.scale(time, dividend_factor),
            *(
                (at_v0[:, None, None] * part).sum((1, 2)) / coordinates.compounding(time)
                for part in parts
            ),
        )

    shape = (len(logs), len(variances), len(channel), *logs.shape[1:])
    start = (
        jnp.broadcast_to(_positive_part(kind * (nodes - 1)), shape),
        jnp.ones_like(dividend_factors[0]),
    )
    return lax.scan(
        to_event, start, (events, lengths, counts, cash, dividend_factors), reverse=True
    )[1]


def _if_any(needed: Array, change: Callable[[Array], Array], values: Array) -> Array:
    return lax.cond(needed.any(), change, lambda same: same, values)


def _positive_part(values: Array) -> Array:
    return jnp.where(values > 0, values, 0.0) + kink_correction(values)


def _after_drop(nodes: Array, values: Array, landing: Array) -> Array:
    """The values at the points where the nodes land, which stop at a spot of zero."""
    curvatures = interpolation.curvature(nodes, values)
    return interpolation.cubic(nodes, values, curvatures, _positive_part(landing))


def _step_counts(
    grid: GridSize,
    lengths: Array,
    coordinates: Coordinates,
    model: AbstractStochasticVolModel,
    scales: Scales,
    operator: Operator,
) -> Array:
    """Steps for each period, (events, P, B), by the root of its length.

    They are not whole numbers, so that the price is continuous in the inputs. The weights in
    `effort` are empirical, like those of the mesh.
    """
    maturity, market = coordinates.maturity, coordinates.market
    lengths = lengths[:, None]
    roots = jnp.sqrt(lengths / maturity)
    if grid.time_steps is not None:
        counts = jnp.maximum(grid.time_steps * roots / roots.sum(0), 1.0)
    else:
        carry = jnp.abs(market.rate_integral(maturity)) + jnp.abs(market.yield_integral(maturity))
        roughness = model.xi**2 * maturity / (scales.variance + 0.01)
        effort = jnp.sqrt(1 + 8 * carry + scales.std_dev**2 + jnp.minimum(roughness / 100, 30.0))
        counts = jnp.maximum(grid.base_steps * effort * roots, _FEWEST_STEPS)
    counts = jnp.where(lengths > 0, counts, 0.0)
    if operator.long_jumps is not None:
        # The explicit part is stable only with about one jump or fewer in a step.
        rate = jnp.abs(jnp.diagonal(operator.long_jumps, axis1=-2, axis2=-1)).max(-1)
        counts = jnp.maximum(counts, 2 * rate * lengths)
    return counts
