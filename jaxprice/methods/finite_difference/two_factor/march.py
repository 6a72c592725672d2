"""The march from maturity back to today.

Each step is the modified Craig-Sneyd scheme of in 't Hout and Welfert, with early exercise by the
splitting of Ikonen and Toivanen. Several channels go through the same steps: a European option
whose exact price is known, the same with cash dividends, and the option with early exercise.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.contracts import American, European, Vanilla
from jaxprice.market import Market
from jaxprice.methods.finite_difference.settings import GridSettings
from jaxprice.methods.finite_difference.two_factor import axes, interpolation, timeline
from jaxprice.methods.finite_difference.two_factor.frame import Frame, Spread, american_drift
from jaxprice.methods.finite_difference.two_factor.jumps import with_jumps
from jaxprice.methods.finite_difference.two_factor.operators import (
    Operator,
    heston_operator,
    implicit_solver,
)
from jaxprice.models import AbstractStochasticVolModel

from ._tune import P

SPACE_STEPS = 80
SPACE_STEPS_WITH_DATES = 128
VARIANCE_STEPS = 15
TIME_STEPS = 16
_MOST_STEPS = 20_000


class Profile(NamedTuple):
    """Values across the spot at the variance `v0`, in strikes, at one time or at several.

    Attributes:
        moneyness: The nodes as spot over strike, (spot, P, B), from deep in the money outwards.
        time_value: The option's value less kind x (moneyness - 1), on the same nodes.
        premium: Its value less the European option's.
        cash_effect: The European value less that with dividends in proportion to the spot, of the
            sizes that leave the forward unchanged where it equals the strike.
    """

    moneyness: Array
    time_value: Array
    premium: Array
    cash_effect: Array


def march(
    settings: GridSettings,
    option: Vanilla,
    market: Market,
    model: AbstractStochasticVolModel,
    kind: Array,
    strike: Array,
    watched: Array | None = None,
) -> Profile:
    """Solve for each `kind` and `strike`, (P, B). The strike matters only beside cash dividends.

    Returns today's profile, or with `watched` times, (B, n), one for each on a new first axis.
    """
    maturity, is_american = option.maturity, isinstance(option, American)
    stops, positions = timeline.stops_of(option, market, watched)
    spread = Spread.of(model, maturity)
    drift = jnp.zeros_like(kind)
    if is_american:
        drift = american_drift(kind, jnp.log(market.growth(maturity)), spread.core, maturity)
    frame = Frame(market, maturity, kind, drift)
    cash = (stops.cash * frame.growth(stops.time))[:, None] / strike
    lifts = (1 + jnp.cumsum(cash, axis=0)) / jnp.cumprod(1 - stops.fraction, axis=0)[:, None]

    space_steps, variance_steps = grid_size(settings, option, market)
    logs = axes.spot_nodes(frame, model, spread, lifts[-1], space_steps)
    variances, anchor = axes.variance_nodes(model, maturity, spread.variance, variance_steps)
    at_v0 = interpolation.lagrange_weights(variances[: anchor + 3], model.v0)[:, None, None]
    operator = heston_operator(logs, variances, model, drift, spread.variance)
    if (jumps := model.jumps) is not None:
        operator = with_jumps(operator, jumps, logs)
    counts = _step_counts(settings, stops, frame, model, spread, operator)

    nodes = jnp.exp(logs)[:, None, None]
    channels = 1 + market.has_cash_dividends + (not isinstance(option, European))
    channel = np.arange(channels)[:, None, None]
    exercises = (channel == channels - 1) & (not isinstance(option, European))

    def stretch(state: tuple[Array, Array], stop: tuple) -> tuple[tuple[Array, Array], tuple]:
        (values, lift), ((time, length, _, _, is_date), count, dividend, next_lift) = state, stop

        def step(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            done, due = (timeline.progress(index + ahead, count) for ahead in (0, 1))
            floor = None
            if is_american:
                floor = frame.exercise_value(nodes, time + length * (1 - due), lift)
                floor = jnp.where(exercises, floor, -jnp.inf)
            damped = (index < P["damp"]) | (settings.scheme == "implicit")
            return _advance(operator, *state, floor, length * (due - done), damped)

        steps = jnp.ceil(jnp.max(jnp.where(count <= _MOST_STEPS, count, 0.0))).astype(int)
        values, _ = lax.fori_loop(0, steps, step, (values, jnp.zeros_like(values)))
        values = jnp.where(count <= _MOST_STEPS, values, jnp.nan)
        seen = values[:, : anchor + 3], lift
        if market.has_cash_dividends:
            paid = dividend * jnp.exp(-drift * (maturity - time))
            dropped = jnp.maximum(nodes * next_lift - paid, 0.0) / lift
            moved = interpolation.cubic(
                nodes, values, interpolation.curvature(nodes, values), dropped
            )
            values = jnp.where((channel > 0) & (dividend > 0), moved, values)
        if len(stops.time) > 1 and not isinstance(option, European):
            may_exercise = next_lift != lift if is_american else is_date
            gain = interpolation.positive_part(
                frame.exercise_value(nodes, time, next_lift) - values
            )
            values = jnp.where(exercises & may_exercise, values + gain, values)
        return (values, next_lift), profile(*seen, time)

    def profile(values: Array, lift: Array, time: Array) -> Profile:
        exercise = frame.exercise_value(nodes, time, lift)
        excess = values[:, :, -1:] - exercise
        # Rounding must not lift a node out of the exercise region.
        rounding = 8 * jnp.finfo(excess.dtype).eps * (jnp.abs(exercise) + frame.compounding(time))
        excess = jnp.where(jnp.abs(excess) < rounding, 0.0, excess)
        european = values[:, :, int(market.has_cash_dividends), None]
        parts = (excess, values[:, :, -1:] - european, european - values[:, :, :1])
        return Profile(
            nodes[:, 0, 0] * frame.scale(time, lift),
            *((at_v0 * part).sum((1, 2)) / frame.compounding(time) for part in parts),
        )

    payoff = interpolation.positive_part(kind * (nodes - 1))
    start = jnp.broadcast_to(payoff, (len(logs), len(variances), channels, *logs.shape[1:]))
    _, found = lax.scan(stretch, (start, jnp.ones_like(lifts[0])), (stops, counts, cash, lifts))
    if watched is None:
        return Profile(*(part[-1] for part in found))
    return Profile(*(jnp.take_along_axis(part, positions[:, None, None], 0) for part in found))


def grid_size(settings: GridSettings, option: Vanilla, market: Market) -> tuple[int, int]:
    """The steps in the spot and in the variance. Dividends and dates leave kinks that need more."""
    plain = isinstance(option, American) and not market.has_dividends
    return (
        settings.space_steps or (SPACE_STEPS if plain else SPACE_STEPS_WITH_DATES),
        settings.variance_steps or VARIANCE_STEPS,
    )


def _step_counts(
    settings: GridSettings,
    stops: timeline.Stops,
    frame: Frame,
    model: AbstractStochasticVolModel,
    spread: Spread,
    operator: Operator,
) -> Array:
    """Steps for each stretch, (stops, P, B): more where much happens before maturity."""
    maturity, market = frame.maturity, frame.market
    carry = jnp.abs(market.rate_integral(maturity)) + jnp.abs(market.yield_integral(maturity))
    roughness = model.xi**2 * maturity / (spread.variance + 0.01)
    effort = jnp.sqrt(1 + 8 * carry + spread.total**2 + jnp.minimum(roughness / 100, 30.0))
    counts = timeline.step_counts(stops.length, settings.time_steps, TIME_STEPS * effort)[:, None]
    if operator.long_jumps is not None:
        # The explicit part is stable only with about one jump or fewer in a step.
        rate = jnp.abs(jnp.diagonal(operator.long_jumps, axis1=-2, axis2=-1)).max(-1)
        counts = jnp.maximum(counts, lax.stop_gradient(2 * rate * stops.length[:, None]))
    return counts


def _advance(
    operator: Operator, values: Array, push: Array, floor: Array | None, span: Array, damped: Array
) -> tuple[Array, Array]:
    """One step. `push` is the rate at which exercise holds the values up to the `floor`.

    A `damped` step is Douglas's, fully implicit: first order, but it smooths a kink.
    """
    weight = jnp.where(damped, 1.0, P["th"]) * span
    along_spot = implicit_solver(operator.spot, weight, 0)
    along_variance = implicit_solver(operator.variance, weight, 1)
    per_span = jnp.where(span > 0, 1 / span, 0.0)
    explicit = span * (operator.along_axes(values) + operator.across_axes(values))

    def stage(right: Array, push: Array) -> tuple[Array, Array]:
        # The spot must come first: the other order is unstable when xi is large.
        if floor is None:
            return along_variance(along_spot(right)), push
        change = along_variance(along_spot(right + span * push))
        push = push + (floor - values - change) * per_span
        return change, jnp.where(push > 0, push, 0.0)

    change, push = stage(explicit, push)
    correction = (0.5 - P["th"]) * operator.along_axes(change) + operator.across_axes(change) / 2
    change, next_push = stage(explicit + jnp.where(damped, 0.0, span) * correction, push)
    if floor is None:
        return values + change, push
    free = values + change - span * push
    return jnp.where((free > floor) | (span == 0), free, floor), next_push
