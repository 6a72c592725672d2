"""One round of a fit: defect correction inside a trust region.

Let x be the model's parameters in the coordinates of `space.py`, f_i(x) the pricing method's value
for quote i, and rho_i that quote's cost from `losses.py`. A fit solves

    minimise  L(x) = sum_i rho_i(f_i(x))  over the feasible set.                        (1)

An American price is costly, so the search runs on the European surrogate g of `surrogates.py`,
corrected to have the method's own value f and autodiff Jacobian J at an anchor a:

    m(x) = f(a) + J (x - a) + c (g(x) - g(a) - g'(a) (x - a)),   M(x) = sum_i rho_i(m_i(x)).   (2)

So g lends only its curvature, and M has the gradient of L at a, as a trust region needs. The
`damping` c is 1 but for an American option close to exercise. The first search runs from all start
points with J = c g', and with the f - c g that each quote has under Black-Scholes at its implied
volatility. Each round after it prices once:

    t = argmin M(x) over max |x - a| <= R, by a local search from `search.py`.          (3)
    Stop if the predicted gain L(a) - M(t) is negligible, or a tenth of that if R binds. (4)
    Move the anchor to t if the true gain L(a) - L(t) is positive.                      (5)
    Double R if the true gain is over half of the predicted one. Otherwise set R to
    max |t - a| / 2, or to max |t - a| / 4 if the anchor did not move.                  (6)

Prices may also come without their Jacobian, which costs ten of them. Then J - c g' starts at 0, and
a trial s away takes Broyden's update: it adds (f(t) - m(t)) s^T / (s^T s).                (7)
After `_MOST_MISSES` poor predictions, `State.needs_jacobian` asks for the true one.

| Symbol | Code                      | Symbol | Code               |
|--------|---------------------------|--------|--------------------|
| a, t   | `anchor.x`, `trial.x`     | L(a)   | `cost`             |
| f, J   | `anchor.values, jacobian` | M(t)   | `trial.local.cost` |
| g, g'  | `anchor.surrogate`        | R      | `radius`           |
"""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprice._runtime.compiling import compiled
from jaxprice.calibration.losses import Loss
from jaxprice.calibration.search import (
    LevenbergMarquardt,
    Minimum,
    Optax,
    Point,
    Tolerance,
    choose,
    search,
)
from jaxprice.calibration.space import ParameterSpace
from jaxprice.calibration.steps import QuadraticModel
from jaxprice.calibration.surrogates import EuropeanSurrogate, FirstGuess, OwnPrices
from jaxprice.numerics.namespaces import namespace

# The constants here and in `search.py` are rules of thumb, with no tuning on record. They are
# checked by `python -m benchmarks.recovery`, which fits each model to its own American prices.

_MOST_ROUNDS = 30
# After this many, a fit whose loss no longer falls fourfold in a round settles for less.
_STRICT_ROUNDS = 6
# One Jacobian costs more than this many wasted pricings.
_MOST_MISSES = 8
# Below this tolerance a fit looks again from all its start points, once it has true prices.
THOROUGH = 1e-4
# The local searches go this much further than (4), so that what they leave undone is not a gain.
_INNER_ACCURACY = 20
# Over a shorter step in the coordinates, a difference of prices is mostly their noise.
_LEAST_STEP = 0.002
# A loss is flat where its curvature is below this share of it.
_FLAT = 1e-4


class Outcome(enum.IntEnum):
    """How a fit ended."""

    OPEN = 0
    CONVERGED = 1
    OUT_OF_STEPS = 2
    OUT_OF_ROUNDS = 3
    NO_PRICES = 4
    BLOCKED = 5
    """The loss would fall further, but only where the method gives no price."""
    INVALID = 6


class Settings(NamedTuple):
    """How to search, and when to stop.

    Attributes:
        rule: The optimiser.
        tolerance: What gain is negligible.
        max_steps: The most steps of one search.
        total_steps: The most steps of all searches together.
        robust: Whether the weight of outlying quotes fades.
        starts: The number of start points: the given one, and then those of the space.
    """

    rule: LevenbergMarquardt | Optax
    tolerance: Tolerance
    max_steps: Any
    total_steps: Any
    robust: Any
    starts: Any


class Problem(NamedTuple):
    """What stays the same from round to round."""

    surrogate: EuropeanSurrogate | OwnPrices
    loss: Loss
    space: ParameterSpace
    settings: Settings


class Priced(NamedTuple):
    """What the method gives at a point. Of `values` and `jacobian`, NaN leaves a quote to g."""

    prices: Any
    values: Any
    jacobian: Any
    has_jacobian: Any


class Anchor(NamedTuple):
    """The parts of equation (2), and the prices that its values came from."""

    x: Any
    prices: Any
    values: Any
    jacobian: Any
    has_jacobian: Any
    surrogate: tuple[Any, Any]
    damping: Any

    @property
    def correction(self) -> Array:
        """J - c g'(a)."""
        return self.jacobian - self.damping[:, None] * self.surrogate[1]

    def corrected(self, x: Array, surrogate: Array) -> Array:
        """Equation (2): m(x), given g(x)."""
        values = self.values + self.damping * (surrogate - self.surrogate[0])
        return values + (self.correction * (x - self.x)).sum(axis=1)


class State(NamedTuple):
    """A fit between two rounds. `trial` is the point to price next, if `rounds` is above 0."""

    anchor: Anchor
    trial: Point
    cost: Any
    radius: Any
    width: Any
    rounds: Any
    misses: Any
    steps: Any
    outcome: Any

    @property
    def needs_jacobian(self) -> Any:
        return self.misses >= _MOST_MISSES


def first_state(guess: FirstGuess, start: Any) -> State:
    """The state before any search."""
    xp, dtype = namespace(start, *guess), guess.true.dtype
    flat, infinite = xp.zeros((guess.true.size, start.size), dtype), xp.asarray(xp.inf, dtype)
    surrogate, prices = (guess.surrogate, flat), xp.full_like(guess.true, xp.nan)
    anchor = Anchor(start, prices, guess.true, flat, xp.asarray(False), surrogate, guess.damping)
    local = QuadraticModel(infinite, start, xp.outer(start, start), infinite)
    counts = [xp.zeros((), "int32")] * 4
    return State(anchor, Point(start, local, surrogate), infinite, infinite, infinite, *counts)


@compiled
def advance(problem: Problem, state: State, priced: Priced) -> State:
    """Judge the trial point by its prices, and find the next one or end the fit."""
    settings, is_first = problem.settings, state.rounds == 0
    earlier, judged = state.cost, _judged(problem, state, priced)
    state = choose(is_first, state, judged)
    anchor, loss = state.anchor, problem.loss._replace(width=state.width)
    terms = loss(anchor.values)
    cost, weight = terms.cost.sum(), terms.weight.sum()  # (1)
    is_open = state.outcome == Outcome.OPEN

    # The first guess at the premium may have favoured the wrong basin.
    looks_around = is_first | ((state.rounds == 1) & (settings.tolerance.share < THOROUGH))
    is_blind = state.needs_jacobian & ~anchor.has_jacobian
    starts = jnp.where(is_open & ~is_blind, jnp.where(looks_around, settings.starts, 1), 0)
    loss = choose(is_first & settings.robust, problem.loss.resistant(), loss)
    found = _best_minimum(problem, state, loss, starts)  # (3)

    # (4)
    is_slow = (state.rounds > _STRICT_ROUNDS) & (cost > earlier / 4)
    negligible = settings.tolerance.negligible(cost, weight, is_slow)
    is_confined = jnp.abs(found.point.x - anchor.x).max() > 0.99 * state.radius
    negligible /= jnp.where(is_confined, 10, 1)
    is_done = ~is_first & (cost - found.point.local.cost <= negligible)
    was_unpriced = (problem.loss.present & jnp.isnan(priced.prices)).any()
    endings = [
        (~is_open | is_blind, state.outcome),
        (jnp.isinf(found.point.local.cost), Outcome.NO_PRICES),
        (~found.converged, Outcome.OUT_OF_STEPS),
        (is_done & was_unpriced, Outcome.BLOCKED),
        (is_done, Outcome.CONVERGED),
        (state.rounds > _MOST_ROUNDS, Outcome.OUT_OF_ROUNDS),
    ]
    outcome = jnp.int32(Outcome.OPEN)
    for applies, ending in reversed(endings):
        outcome = jnp.where(applies, jnp.int32(ending), outcome)

    # Without its Jacobian the anchor is priced again, and the trust region starts afresh.
    again = found.point._replace(x=anchor.x, extra=anchor.surrogate)
    return state._replace(
        trial=choose(is_blind, again, found.point),
        cost=jnp.where(is_first | is_blind, jnp.inf, cost),
        radius=jnp.where(is_blind, 8 * state.radius, state.radius),
        rounds=state.rounds + 1,
        steps=state.steps + found.steps,
        outcome=outcome,
    )


def _judged(problem: Problem, state: State, priced: Priced) -> State:
    """Equations (5) to (7)."""
    anchor, (x, predicted, (surrogate, slopes)) = state.anchor, state.trial
    is_anchored, step = state.cost < jnp.inf, x - anchor.x
    is_priced = jnp.isfinite(priced.prices)
    values = jnp.where(is_priced & jnp.isnan(priced.values), surrogate, priced.values)

    learns, square = is_anchored & ~priced.has_jacobian, (step**2).sum()
    damping = jnp.where(learns, anchor.damping, problem.surrogate.damping(values, surrogate))
    along = jnp.where(square > _LEAST_STEP**2, step / square, 0.0)
    update = jnp.outer(values - anchor.corrected(x, surrogate), along)
    update = jnp.where(learns & jnp.isfinite(update), update, 0.0)
    anchor = anchor._replace(jacobian=anchor.jacobian + update)
    estimate = damping[:, None] * slopes + jnp.where(learns, anchor.correction, 0.0)
    jacobian = jnp.where(jnp.isfinite(priced.jacobian), priced.jacobian, estimate)
    there = Anchor(
        x, priced.prices, values, jacobian, priced.has_jacobian, (surrogate, slopes), damping
    )

    gain = state.cost - problem.loss._replace(width=state.width)(values).cost.sum()
    better = gain > 0
    as_predicted = ~is_anchored | (gain > (state.cost - predicted.cost) / 2)
    radius = jnp.where(
        as_predicted, 2 * state.radius, jnp.abs(step).max() / jnp.where(better, 2, 4)
    )
    anchor = choose(better, there, anchor)
    width = problem.loss.robust_width(anchor.values, problem.space.is_free.sum())
    return state._replace(
        anchor=anchor,
        radius=radius,
        width=jnp.where(problem.settings.robust, width, jnp.inf),
        misses=state.misses + ~as_predicted,
        outcome=jnp.where(is_anchored | better, state.outcome, jnp.int32(Outcome.NO_PRICES)),
    )


def _best_minimum(problem: Problem, state: State, loss: Loss, starts: Array) -> Minimum:
    """The least minimum of M, from the anchor and from further points up to `starts` in all."""
    space, settings, anchor = problem.space, problem.settings, state.anchor

    def objective(x: Array) -> tuple[QuadraticModel, tuple[Array, Array]]:
        surrogate, slopes = problem.surrogate(space.model(space.parameters(x)))
        slopes = space.in_coordinates(slopes, x)
        values = anchor.corrected(x, surrogate)
        jacobian = anchor.damping[:, None] * slopes + anchor.correction
        return QuadraticModel.of(loss, values, jacobian), (surrogate, slopes)

    whole, centre = space.feasible, space.feasible.nearest(anchor.x)
    feasible = whole._replace(
        low=jnp.maximum(whole.low, centre - state.radius),
        high=jnp.minimum(whole.high, centre + state.radius),
    )
    tolerance = settings.tolerance._replace(share=settings.tolerance.share / _INNER_ACCURACY)

    def goes_on(carry: tuple[Array, Minimum]) -> Array:
        index, local = carry[0], carry[1].point.local
        # Where no price moves with the parameters, as at a volatility of 0, a search cannot start.
        is_stuck = (index == 1) & (jnp.trace(local.curvature) < _FLAT * local.cost)
        return (index < starts) | (is_stuck & (state.rounds == 0))

    def from_next_start(carry: tuple[Array, Minimum]) -> tuple[Array, Minimum]:
        index, best = carry
        x = jnp.where(index == 0, anchor.x, space.start(index))
        # At exactly 0 a volatility has no slope, and could never leave.
        x = feasible.nearest(jnp.where(space.ends_at_zero, jnp.maximum(x, 0.01), x))
        most = jnp.minimum(settings.max_steps, settings.total_steps - state.steps - best.steps)
        found = search(
            objective, x, feasible, space.ends_at_zero, best.point, settings.rule, tolerance, most
        )
        winner = choose(found.point.local.cost < best.point.local.cost, found, best)
        return index + 1, winner._replace(steps=best.steps + found.steps)

    unknown = state.trial._replace(local=state.trial.local._replace(cost=jnp.full((), jnp.inf)))
    none = Minimum(unknown, jnp.asarray(False), jnp.int32(0))
    return lax.while_loop(goes_on, from_next_start, (jnp.int32(0), none))[1]
