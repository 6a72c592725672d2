"""Second derivatives of a price that is made of choices to exercise, on paths or at nodes.

A first derivative with each choice held is the true one. A second is not: it misses the paths or
nodes that cross the strike or the exercise boundary. So second derivatives are central differences
of first ones:

    V_ab = (V_a(b + h) - V_a(b - h)) / (2 h).

On a grid the spot is the exception. The price and its first derivatives are interpolated between
the nodes, so they can be differentiated in it again. The strike K inherits that, since with the
spot S and the cash dividends D the price is homogeneous: V(c S, c K, c D) = c V(S, K, D).
"""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprice._runtime.mapping import in_turn
from jaxprice.fields import Leaf, leaves, replace
from jaxprice.market import CashDividends, Market
from jaxprice.methods._shared.bumps import LEVEL_STEP, Steps, bumped, is_date, longest_rate_step
from jaxprice.methods._shared.events import exercisable_today
from jaxprice.methods._shared.time_slices import is_exercised
from jaxprice.methods._shared.withholding import (
    LEVELS,
    SECOND_ORDER,
    Direction,
    Orders,
    is_near_exercise,
    moves,
    moving,
    withheld_beyond,
)
from jaxprice.models import AbstractModel, AbstractStochasticVolModel
from jaxprice.numerics.tangents import no_change
from jaxprice.results import Solution

# Under other models gamma is the last derivative: Heston's third were off by up to 70%.
_LOGNORMAL = Orders(levels_only=3, one_other=3, several_others=2)
# Within this many standard deviations of the exercise boundary, nodes give no third derivative.
_NEAR = 0.25
# There the few nodes in the variance leave volga and its like off by their own size.
_NEAR_IN_TWO_FACTORS = Orders(levels_only=2, one_other=2, several_others=1)


class _Way(enum.Enum):
    """How a first derivative is differentiated again in one field."""

    AUTODIFF = enum.auto()
    # Each contract takes a step of its own, and keeps its exercise policy.
    SAME_POLICY = enum.auto()
    # The field moves for a whole group, whose policy is fitted again.
    NEW_POLICY = enum.auto()
    WITHHELD = enum.auto()


class _Held(NamedTuple):
    """What has no derivative. `level_step` is a simulation's relative move in a level."""

    policy: Any = None
    stream: Any = None
    level_step: Any = None


def solve_on_nodes(
    solve: Callable[..., Solution], option: Any, market: Market, model: AbstractModel
) -> Solution:
    """`solve(option, market, model)` by a grid or a tree, whose derivatives are true or NaN."""

    def value(inputs: Any, *_: None) -> tuple[Array, tuple[Array, Solution]]:
        (option, market, _), solution = inputs, solve(*inputs)
        stops = is_exercised(solution.value, option.kind, market.spot, option.strike)
        return solution.value, (stops & exercisable_today(option), lax.stop_gradient(solution))

    def way(leaf: Leaf) -> _Way:
        return _Way.AUTODIFF if leaf.name in LEVELS else _Way.NEW_POLICY

    scale, option, market = _with_strike_held(option, market)
    inputs = option, market, model
    price, (_, solution) = _with_true_curvature(lambda *_: None, value, way, inputs, _Held())
    is_near = is_near_exercise(price, option, market, _NEAR)
    if model.constant_vol is not None:
        price = withheld_beyond(_LOGNORMAL, price, inputs)
        price = withheld_beyond(SECOND_ORDER, price, inputs, is_near)
    else:
        price = withheld_beyond(SECOND_ORDER, price, inputs)
    if isinstance(model, AbstractStochasticVolModel):
        price = withheld_beyond(_NEAR_IN_TWO_FACTORS, price, inputs, is_near)
    return replace(solution, value=scale * price)


def _with_strike_held(option: Any, market: Market) -> tuple[Array, Any, Market]:
    """A factor of 1 that moves with the strike, and the inputs divided by it."""
    strike = lax.stop_gradient(option.strike)
    scale = 1 + (option.strike - strike) / strike
    if isinstance(dividends := market.dividends, CashDividends) and market.has_dividends:
        # With cash dividends a group has one strike.
        dividends = replace(dividends, amounts=dividends.amounts / scale[0, :, None])
        market = replace(market, dividends=dividends)
    return scale, replace(option, strike=strike), replace(market, spot=market.spot / scale)


def value_on_paths(
    fit: Callable[[Any, Any], Any],
    value: Callable[[Any, Any, Any], tuple[Array, Any]],
    inputs: Any,
    stream: Any,
    std_dev: Array,
) -> tuple[Array, Any]:
    """`value(inputs, fit(inputs, stream), stream)`, with true second derivatives of the price.

    Args:
        fit: Gives the exercise policy, which must serve any spot and strike.
        value: Gives prices of shape (M, B), and other results that have no derivatives.
        inputs: A tile's inputs. The spot and the strike have the shape (M, B).
        stream: The source of random numbers.
        std_dev: The standard deviation of the log spot at maturity, of shape (B,).
    """

    def on_paths(*arguments: Any) -> tuple[Array, tuple[Array, Any]]:
        price, rest = value(*arguments)
        return price, (jnp.zeros(price.shape, bool), rest)

    has_dividends = any(leaf.name == "dividends.times" for leaf in leaves(inputs))

    def way(leaf: Leaf) -> _Way:
        # Between two dates a difference may be too narrow for the noise of the paths.
        if is_date(leaf) and (leaf.is_schedule or has_dividends):
            return _Way.WITHHELD
        return _Way.SAME_POLICY if leaf.name in LEVELS else _Way.NEW_POLICY

    held = _Held(stream=stream, level_step=LEVEL_STEP * jnp.minimum(std_dev, 1.0))
    price, (_, rest) = _with_true_curvature(fit, on_paths, way, inputs, held)
    return withheld_beyond(SECOND_ORDER, price, inputs), rest


def _with_true_curvature(
    fit: Callable[[Any, Any], Any],
    value: Callable[[Any, Any, Any], tuple[Array, Any]],
    way_of: Callable[[Leaf], _Way],
    inputs: Any,
    held: _Held,
) -> tuple[Array, Any]:
    """`value` gives prices, and a pair of which options are exercised today and anything else."""
    values, structure = jax.tree.flatten(inputs)
    fields = [leaf._replace(value=None) for leaf in leaves(inputs)]
    ways = [way_of(field) for field in fields]

    def refitted(values: list[Array], held: _Held) -> _Held:
        inputs = jax.tree.unflatten(structure, lax.stop_gradient(values))
        return held._replace(policy=fit(inputs, held.stream))

    def plain(values: list[Array], held: _Held) -> tuple[Array, Any]:
        return value(jax.tree.unflatten(structure, values), held.policy, held.stream)

    def plain_slope(
        values: list[Array], direction: Direction, held: _Held
    ) -> tuple[Array, Array, Any]:
        return _jvp(lambda point: plain(point, held), values, direction)

    jitted_slope = jax.jit(plain_slope)
    slope = jax.custom_jvp(jitted_slope)

    def by_difference(way: _Way, shape: Any, steering: Any, direction: Direction) -> Array:
        (points, steps), held = steering

        def at(point: list[Array]) -> tuple[Array, Array]:
            there = refitted(point, held) if way is _Way.NEW_POLICY else held
            _, change, (stops, _) = jitted_slope(point, direction, there)
            return change, stops

        return _difference(at, points, steps, shape)

    def slope_rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        values, direction, held = primals
        second, change_of_direction = moving(tangents[0]), moving(tangents[1])
        price, _, rest = results = slope(*primals)
        found = [field._replace(value=x) for field, x in zip(fields, values, strict=True)]

        def along(direction: Direction) -> Array:
            still = all(t is None for t in direction)
            return jnp.zeros_like(price) if still else slope(values, direction, held)[1]

        def curvature_by(way: _Way) -> Array:
            part = [t if own is way else None for own, t in zip(ways, second, strict=True)]
            if all(t is None for t in part):
                return jnp.zeros_like(price)
            if way is _Way.WITHHELD:
                return jnp.where(moves(fields, direction) & moves(fields, part), jnp.nan, 0.0)
            if way is _Way.AUTODIFF:
                return _jvp(lambda point: plain_slope(point, direction, held)[1:], values, part)[1]
            limits = Steps(level=held.level_step)
            if held.level_step is None:
                inputs = jax.tree.unflatten(structure, lax.stop_gradient(values))
                limits = Steps(rate=longest_rate_step(*inputs))
            steering = bumped(found, part, limits), held
            return in_turn(functools.partial(by_difference, way, price.shape), steering, direction)

        curvature = sum(map(curvature_by, _Way), along(change_of_direction))
        return results, (along(second), curvature, no_change(rest))

    def price_rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        direction = moving(tangents[0])
        # Delta is then differentiated by autodiff in every field, which spares two solves.
        is_interpolated = all(
            field.name in LEVELS and way is _Way.AUTODIFF
            for field, way, t in zip(fields, ways, direction, strict=True)
            if t is not None
        )
        take = plain_slope if is_interpolated else slope
        price, change, rest = take(primals[0], direction, primals[1])
        return (price, rest), (change, no_change(rest))

    slope.defjvp(slope_rule, symbolic_zeros=True)
    price = jax.custom_jvp(plain)
    price.defjvp(price_rule, symbolic_zeros=True)
    return price(values, refitted(values, held))


def _difference(
    at: Callable[[list[Array]], tuple[Array, Array]],
    points: list[Array],
    steps: Array,
    shape: tuple[int, ...],
) -> Array:
    """The change in a slope between the points of `bumped`. `at` also says who exercises there.

    The curvature jumps at the exercise boundary. Only if that lies between the outer two points are
    the inner three solved, for a difference of second order on the unmoved point's own side.
    """

    def visit(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, slopes, stops = state
        slope, stop = at([x[index] for x in points])
        return index + 1, slopes.at[index].set(slope), stops.at[index].set(stop)

    _, slopes, stops = lax.while_loop(
        lambda state: state[0] < jnp.where((state[2][0] != state[2][1]).any(), 5, 2),
        visit,
        (jnp.asarray(0), jnp.zeros((5, *shape)), jnp.zeros((5, *shape), bool)),
    )
    steps = steps.reshape(5, -1, steps.shape[-1])
    central = (slopes[0] - slopes[1]) / (steps[0] - steps[1])
    ahead, behind = (4 * slopes[2:4] - slopes[:2] - 3 * slopes[4]) / steps[:2]
    return jnp.where(stops[0] == stops[1], central, jnp.where(stops[0] == stops[4], ahead, behind))


def _jvp(
    function: Callable[[list[Array]], Any], values: list[Array], direction: Direction
) -> tuple[Array, Array, Any]:
    """A value, its derivative along `direction`, and whatever else `function` returns."""

    def moved(changed: Direction) -> Any:
        return function([x if y is None else y for x, y in zip(values, changed, strict=True)])

    start = [None if t is None else x for x, t in zip(values, direction, strict=True)]
    return jax.jvp(moved, (start,), (direction,), has_aux=True)
