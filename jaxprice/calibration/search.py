"""A local search for a minimum of a loss, by Levenberg-Marquardt or an optax optimiser.

Levenberg-Marquardt takes the step s of `steps.py`, and keeps it if it lowers the loss M. With the
`ratio` r = (M(x) - M(x + s)) / q(s), Nielsen's (1999) rule then sets the damping

    mu <- mu max(1/10, 1 - (2 r - 1)^3),  nu <- 2      after a step that is kept,
    mu <- mu nu,                          nu <- 2 nu   after one that is not,           (3)

where nu is `boost`. A search has converged once the gain q of the undamped step is negligible.
Levenberg-Marquardt has also if the true gain of its last `_MEMORY` steps is, or if no step however
short lowers M.                                                                         (4)

docs/calibration.md compares this with optimistix, whose Levenberg-Marquardt takes no bounds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprice.calibration.space import FeasibleSet
from jaxprice.calibration.steps import LONGEST_STEP, TINY, QuadraticModel, bounded_step
from jaxprice.errors import InputError

# `defect_correction.py` says how these constants were checked.

# Over how many steps progress is judged.
_MEMORY = 8
_LEAST_DAMPING, _MOST_DAMPING = 1e-13, 1e8


class Tolerance(NamedTuple):
    """A gain is negligible below a `share` of the loss, or that of an `error` on every quote."""

    share: Any
    error: Any

    def negligible(self, cost: Array, weight: Array, is_slow: Any = False) -> Array:
        """The least gain worth going on for. It is larger once progress has become slow."""
        share = jnp.where(is_slow, jnp.maximum(self.share, 1e-3), self.share)
        error = jnp.where(is_slow, jnp.maximum(self.error, 1e-6), self.error)
        return share * cost + weight * error**2 / 2


class Point(NamedTuple):
    """A point, the loss there, and whatever else the objective returned."""

    x: Array
    local: QuadraticModel
    extra: Any


class Minimum(NamedTuple):
    """Where a search ended, whether that is a minimum, and how many steps it took."""

    point: Point
    converged: Array
    steps: Array


class LevenbergMarquardt(eqx.Module):
    """Equations (2) and (3). Its state is the damping and the boost."""

    stride = 1
    test_damping = _LEAST_DAMPING

    def init(self, x: Array) -> Any:
        return jnp.asarray(1e-3, x.dtype), jnp.asarray(2.0, x.dtype)

    def propose(
        self, state: Any, best: Point, last: Point, before: Point, around: Callable[..., Any]
    ) -> tuple[Any, Array]:
        """The next state and point, given the `last` point tried and the best one `before` it."""
        damping, boost = state
        gain = before.local.cost - last.local.cost
        ratio = jnp.clip(gain / jnp.maximum(before.local.gain(last.x - before.x), TINY), 0, 1)
        factor = jnp.where(gain > 0, jnp.maximum(0.1, 1 - (2 * ratio - 1) ** 3), boost)
        damping = jnp.maximum(damping * jnp.where(gain == jnp.inf, 1.0, factor), _LEAST_DAMPING)
        step = bounded_step(best.local, best.x, around(best.x), damping, LONGEST_STEP)
        return (damping, jnp.where(gain > 0, 2.0, 2 * boost)), best.x + step

    def has_stalled(self, state: Any, is_creeping: Array) -> Array:
        return is_creeping | (state[0] > _MOST_DAMPING)


class Optax(eqx.Module):
    """Steps from an optax optimiser, projected on the bounds.

    Projected back on the Feller condition, steps that are scaled by coordinate would stall short of
    the minimum. So the optimiser's own point may stay beyond it, and gets the gradient along it.
    """

    optimizer: Any = eqx.field(static=True)
    stride = 25
    test_damping = 1e-6

    def __check_init__(self) -> None:
        import optax

        if not isinstance(self.optimizer, optax.GradientTransformation):
            raise InputError(
                f"optimizer must be something like optax.adam(0.05), not {self.optimizer!r}."
            )

    def init(self, x: Array) -> Any:
        return jnp.zeros((), x.dtype), x, self.optimizer.init(x)

    def propose(
        self, state: Any, best: Point, last: Point, before: Point, around: Callable[..., Any]
    ) -> tuple[Any, Array]:
        import optax

        (scale, own, inner), feasible = state, around(last.x)
        # With the loss scaled so, a learning rate of 1 is about the largest that is stable.
        scale = jnp.where(scale > 0, scale, jnp.trace(last.local.curvature) + TINY)
        normal = feasible.movable(last.x) * (feasible.excess(own) > 0)
        outward = jnp.minimum((last.local.gradient * normal).sum(), 0.0)
        gradient = last.local.gradient - outward / jnp.maximum((normal**2).sum(), 1.0) * normal
        local = jax.tree.map(lambda x: x / scale, last.local._replace(gradient=gradient))

        # A line search gets the Gauss-Newton model, which costs nothing to evaluate.
        def quadratic(x: Array) -> Array:
            return local.cost - local.gain(x - own)

        move, updated = optax.with_extra_args_support(self.optimizer).update(
            local.gradient, inner, own, value=local.cost, grad=local.gradient, value_fn=quadratic
        )
        move = jnp.clip(jnp.nan_to_num(jnp.asarray(move)), -LONGEST_STEP, LONGEST_STEP)
        inner = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), updated, inner)
        own = jnp.clip(own + move, feasible.low, feasible.high)
        return (scale, own, inner), jnp.where(local.cost < jnp.inf, feasible.nearest(own), jnp.nan)

    def has_stalled(self, state: Any, is_creeping: Array) -> Array:
        # A stall is no minimum, for too small a learning rate stalls anywhere.
        return jnp.asarray(False)


class _State(NamedTuple):
    best: Point
    trial: Array
    own: Any
    history: Array
    steps: Array
    converged: Array
    running: Array


def search(
    objective: Callable[[Array], tuple[QuadraticModel, Any]],
    start: Array,
    feasible: FeasibleSet,
    ends_at_zero: Array,
    rival: Point,
    rule: LevenbergMarquardt | Optax,
    tolerance: Tolerance,
    max_steps: Array,
) -> Minimum:
    """Search from `start`, and give up once it is plain that the `rival` will stay better.

    Coordinates that `ends_at_zero` marks may only creep up on their lower bound.
    """

    def around(x: Array) -> FeasibleSet:
        low = jnp.where(ends_at_zero, jnp.maximum(feasible.low, x / 5), feasible.low)
        return feasible._replace(low=low)

    def step(state: _State) -> _State:
        last, steps = Point(state.trial, *objective(state.trial)), state.steps + 1
        best = choose(last.local.cost < state.best.local.cost, last, state.best)
        own, trial = rule.propose(state.own, best, last, state.best, around)
        cost, weight = best.local.cost, best.local.weight

        # (4)
        undamped = bounded_step(best.local, best.x, around(best.x), rule.test_damping, jnp.inf)
        recent = state.history[0] - cost
        is_creeping = recent <= tolerance.negligible(cost, weight, steps > 5 * _MEMORY)
        converged = best.local.gain(undamped) <= tolerance.negligible(cost, weight)
        converged = (converged | rule.has_stalled(own, is_creeping)) & (cost < jnp.inf)

        pace = state.history[_MEMORY // 2] - cost
        has_joined = (jnp.abs(best.x - rival.x).max() < 0.1) & (pace < jnp.inf)
        is_outrun = (cost >= rival.local.cost) & (has_joined | (cost - 5 * pace > rival.local.cost))
        running = ~converged & ~is_outrun & (steps < max_steps) & jnp.isfinite(cost + trial.sum())
        history = jnp.where(steps % rule.stride, state.history, jnp.append(state.history[1:], cost))
        return _State(best, trial, own, history, steps, converged, running)

    unknown = rival._replace(x=start, local=rival.local._replace(cost=jnp.full((), jnp.inf)))
    history, no = jnp.full(_MEMORY, jnp.inf), jnp.asarray(False)
    first = _State(unknown, start, rule.init(start), history, jnp.int32(-1), no, ~no)
    end = lax.while_loop(lambda state: state.running, step, first)
    return Minimum(end.best, end.converged, end.steps)


def choose(condition: Array, first: Any, second: Any) -> Any:
    """`jnp.where` for whole trees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
