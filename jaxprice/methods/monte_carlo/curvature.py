"""Second derivatives of a simulated price.

A first derivative taken along each path, with its exercise date held, is the true one. A second
is not: it misses the paths that cross the strike or the exercise boundary, which is all of gamma.
So second derivatives are central differences of first ones, on the same random numbers.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxprice.fields import Leaf, leaves

# The move in the spot or strike, as a share of the width of the spot's law.
_LEVEL_STEP = 0.1
# The move in any other input, as a share of its size.
_STEP = 0.08
_LEAST_SIZE = 0.02
_LEVELS = ("spot", "strike")
_DATES = ("dates", "fixings", "times")

_Direction = list[Array | None]


def with_differenced_curvature(
    fit: Callable[[Any, Any], Any],
    value: Callable[[Any, Any, Any], tuple[Array, Any]],
    nouns: Any,
    stream: Any,
    width: Array,
) -> tuple[Array, Any]:
    """`value(nouns, fit(nouns, stream), stream)`, with true second derivatives of the price.

    Args:
        fit: Gives the exercise policy, which must serve any spot and strike.
        value: Gives prices of shape (M, B), and other results that have no derivatives.
        nouns: A tile's inputs. The spot and the strike have the shape (M, B).
        stream: The source of random numbers.
        width: The width of the spot's law at maturity, of shape (B,).
    """
    values, structure = jax.tree.flatten(nouns)
    fields = [leaf._replace(value=None) for leaf in leaves(nouns)]

    def refitted(values: list[Array], held: _Held) -> _Held:
        nouns = jax.tree.unflatten(structure, lax.stop_gradient(values))
        return held._replace(policy=fit(nouns, held.stream))

    def plain(values: list[Array], held: _Held) -> tuple[Array, Any]:
        return value(jax.tree.unflatten(structure, values), held.policy, held.stream)

    @jax.custom_jvp
    @jax.jit
    def slope(values: list[Array], direction: _Direction, held: _Held) -> tuple[Array, Array, Any]:
        def moved(moving: _Direction) -> tuple[Array, Any]:
            return plain([x if y is None else y for x, y in zip(values, moving, strict=True)], held)

        moving = [None if t is None else x for x, t in zip(values, direction, strict=True)]
        return jax.jvp(moved, (moving,), (direction,), has_aux=True)

    def slope_rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        values, direction, held = primals
        second, turn = _moving(tangents[0]), _moving(tangents[1])
        price, _, rest = results = slope(*primals)
        found = [field._replace(value=x) for field, x in zip(fields, values, strict=True)]

        def along(direction: _Direction) -> Array:
            still = all(t is None for t in direction)
            return jnp.zeros_like(price) if still else slope(values, direction, held)[1]

        def difference(of_levels: bool) -> Array:
            """Each member has its own step in the levels; other fields move for a whole group."""
            part = [
                t if (leaf.name in _LEVELS) == of_levels else None
                for leaf, t in zip(found, second, strict=True)
            ]
            if all(t is None for t in part):
                return jnp.zeros_like(price)

            def at(point: list[Array]) -> Array:
                return slope(point, direction, held if of_levels else refitted(point, held))[1]

            points, distance = _either_side(found, part, held.width)
            above, below = lax.map(at, points)
            return (above - below) / distance

        curvature = along(turn) + difference(True) + difference(False)
        return results, (along(second), curvature, _still(rest))

    def price_rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        price, change, rest = slope(primals[0], _moving(tangents[0]), primals[1])
        return (price, rest), (change, _still(rest))

    slope.defjvp(slope_rule, symbolic_zeros=True)
    price = jax.custom_jvp(plain)
    price.defjvp(price_rule, symbolic_zeros=True)
    return price(values, refitted(values, _Held(None, stream, width)))


class _Held(NamedTuple):
    policy: Any
    stream: Any
    width: Array


def _either_side(
    found: list[Leaf], direction: _Direction, width: Array
) -> tuple[list[Array], Array]:
    """Two points along `direction`, on a new first axis, and how many of it they lie apart."""
    moving = [(leaf, t) for leaf, t in zip(found, direction, strict=True) if t is not None]
    steps = jnp.stack([sign * _longest_step(moving, sign, width) for sign in (1.0, -1.0)])
    points = [
        jnp.stack([leaf.value] * 2)
        if t is None
        else leaf.value + t * (steps[..., None] if leaf.is_schedule else steps)
        for leaf, t in zip(found, direction, strict=True)
    ]
    distance = steps[0] - steps[1]
    # The price has a kink wherever two dates cross, so no difference in a date can be trusted.
    has_dividends = any(leaf.name == "dividends.times" for leaf in found)
    for leaf, t in moving:
        if leaf.name.endswith(_DATES) or (leaf.name == "maturity" and has_dividends):
            distance = jnp.where(
                (t != 0).any(-1) if leaf.is_schedule else t != 0, jnp.nan, distance
            )
    return points, distance


def _longest_step(moving: list[tuple[Leaf, Array]], sign: float, width: Array) -> Array:
    """The multiple of a direction that moves no field too far, or out of its range."""
    longest = jnp.asarray(jnp.inf)
    for leaf, change in moving:
        name, value, declared = leaf
        if name in _LEVELS:
            allowed = _LEVEL_STEP * jnp.minimum(width, 1.0) * value
        else:
            size = jnp.minimum(jnp.abs(value), value - declared.low)
            allowed = _STEP * jnp.maximum(size, _LEAST_SIZE)
        room = jnp.where(sign * change > 0, declared.high - value, value - declared.low)
        step = jnp.where(change == 0, jnp.inf, jnp.minimum(allowed, room / 2) / jnp.abs(change))
        longest = jnp.minimum(longest, step.min(-1) if leaf.is_schedule else step)
    return lax.stop_gradient(jnp.where(jnp.isfinite(longest), longest, 1.0))


def _moving(tangents: list[Any]) -> _Direction:
    return [None if isinstance(t, SymbolicZero) else t for t in tangents]


def _still(results: Any) -> Any:
    return jax.tree.map(lambda x: SymbolicZero(jax.typeof(x).to_tangent_aval()), results)
