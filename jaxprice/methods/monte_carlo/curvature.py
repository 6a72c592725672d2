"""Second derivatives of a simulated price.

A first derivative taken along each path, with its exercise date held, is the true one. A second
is not: it misses the paths that cross the strike or the exercise boundary, which is all of gamma.
So second derivatives are central differences of first ones, on the same random numbers.
"""

from collections.abc import Callable
from typing import Any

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

Pricer = Callable[[Any, Any], tuple[Array, Any]]
"""Maps a tile's nouns, and whatever is held fixed, to prices of shape (M, B) and other results."""

_Direction = list[Array | None]


def with_differenced_curvature(
    pricer: Pricer, nouns: Any, held: Any, width: Array, *, has_dividends: bool
) -> tuple[Array, Any]:
    """`pricer(nouns, held)`, with true second derivatives of the price and none of the rest.

    Args:
        pricer: The simulation.
        nouns: The inputs that may move. The spot and the strike have the shape (M, B).
        held: The inputs that never move.
        width: The width of the spot's law at maturity, of shape (B,).
        has_dividends: Whether a change of maturity may carry a date across a dividend.
    """
    values, structure = jax.tree.flatten(nouns)
    fields = [leaf._replace(value=None) for leaf in leaves(nouns)]

    def plain(values: list[Array], fixed: tuple[Any, Array]) -> tuple[Array, Any]:
        return pricer(jax.tree.unflatten(structure, values), fixed[0])

    @jax.custom_jvp
    @jax.jit
    def slope(values: list[Array], direction: _Direction, fixed: Any) -> tuple[Array, Array, Any]:
        def moved(moving: _Direction) -> tuple[Array, Any]:
            return plain(
                [x if y is None else y for x, y in zip(values, moving, strict=True)], fixed
            )

        moving = [None if t is None else x for x, t in zip(values, direction, strict=True)]
        return jax.jvp(moved, (moving,), (direction,), has_aux=True)

    def slope_rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        values, direction, fixed = primals
        second, turn = _moving(tangents[0]), _moving(tangents[1])
        price, _, rest = results = slope(*primals)

        def along(direction: _Direction) -> Array:
            still = all(t is None for t in direction)
            return jnp.zeros_like(price) if still else slope(values, direction, fixed)[1]

        curvature = along(turn)
        if any(t is not None for t in second):
            found = [field._replace(value=x) for field, x in zip(fields, values, strict=True)]
            points, weights = _stencil(found, second, fixed[1], has_dividends)
            slopes = lax.map(lambda point: slope(point, direction, fixed)[1], points)
            curvature = curvature + (weights * slopes).sum(axis=0)
        return results, (along(second), curvature, _still(rest))

    def price_rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        price, change, rest = slope(primals[0], _moving(tangents[0]), primals[1])
        return (price, rest), (change, _still(rest))

    slope.defjvp(slope_rule, symbolic_zeros=True)
    price = jax.custom_jvp(plain)
    price.defjvp(price_rule, symbolic_zeros=True)
    return price(values, (held, width))


def _stencil(
    found: list[Leaf], direction: _Direction, width: Array, has_dividends: bool
) -> tuple[list[Array], Array]:
    """Points either side of `found`, on a new first axis, and the weights of their difference.

    Each member has its own step in spot and strike; the other fields move for a whole group.
    """
    points, weights = [], []
    members = next(leaf.value.shape for leaf in found if leaf.name == "spot")
    for of_levels in (True, False):
        part = [
            t if (leaf.name in _LEVELS) == of_levels and leaf.name != "kind" else None
            for leaf, t in zip(found, direction, strict=True)
        ]
        moving = [(leaf, t) for leaf, t in zip(found, part, strict=True) if t is not None]
        if not moving:
            continue
        steps = [sign * _longest_step(moving, sign, width) for sign in (1.0, -1.0)]
        for step in steps:
            points.append(
                [
                    leaf.value
                    if t is None
                    else leaf.value + t * (step[..., None] if leaf.is_schedule else step)
                    for leaf, t in zip(found, part, strict=True)
                ]
            )
        weight = 1 / (steps[0] - steps[1])
        for leaf, t in moving:
            # The price has a kink wherever two dates cross, so no difference can be trusted.
            if leaf.name.endswith(_DATES) or (leaf.name == "maturity" and has_dividends):
                weight = jnp.where(
                    (t != 0).any(-1) if leaf.is_schedule else t != 0, jnp.nan, weight
                )
        weights += [jnp.broadcast_to(sign * weight, members) for sign in (1, -1)]
    return [jnp.stack(column) for column in zip(*points, strict=True)], jnp.stack(weights)


def _longest_step(moving: list[tuple[Leaf, Array]], sign: float, width: Array) -> Array:
    """The multiple of a direction that moves no field too far, or out of its range."""
    longest = jnp.asarray(jnp.inf)
    for (name, value, declared), change in moving:
        if name in _LEVELS:
            allowed = _LEVEL_STEP * jnp.minimum(width, 1.0) * value
        else:
            size = jnp.minimum(jnp.abs(value), value - declared.low)
            allowed = _STEP * jnp.maximum(size, _LEAST_SIZE)
        room = jnp.where(sign * change > 0, declared.high - value, value - declared.low)
        step = jnp.where(change == 0, jnp.inf, jnp.minimum(allowed, room / 2) / jnp.abs(change))
        longest = jnp.minimum(
            longest, step.min(-1) if Leaf(name, value, declared).is_schedule else step
        )
    return lax.stop_gradient(jnp.where(jnp.isfinite(longest), longest, 1.0))


def _moving(tangents: list[Any]) -> _Direction:
    return [None if isinstance(t, SymbolicZero) else t for t in tangents]


def _still(results: Any) -> Any:
    return jax.tree.map(lambda x: SymbolicZero(jax.typeof(x).to_tangent_aval()), results)
