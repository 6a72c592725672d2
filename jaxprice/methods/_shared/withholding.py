"""NaN in place of each derivative that a method cannot give.

Autodiff differentiates whatever was computed, to any order. Beyond the orders at which that follows
the true price, it returns a zero or noise that looks like an answer. So a method states its
`Orders`, and adds to its price a zero whose derivatives are 0 within them and NaN beyond.
docs/derivatives.md tabulates the result.
"""

import functools
import itertools
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxprice.contracts import Vanilla
from jaxprice.fields import Leaf, leaves
from jaxprice.market import Market
from jaxprice.methods._shared.events import exercisable_today

LEVELS = ("spot", "strike")

Direction = list[Array | None]
"""A tangent for each field of the inputs, or `None` for one that is known not to move."""


class Orders(NamedTuple):
    """The highest total order that a method gives, by how often it involves other inputs.

    Attributes:
        levels_only: In the spot and the strike alone.
        one_other: With one differentiation in any other input, as in vega or vanna.
        several_others: With two or more, as in volga.
    """

    levels_only: int
    one_other: int
    several_others: int


FIRST_ORDER, SECOND_ORDER, THIRD_ORDER = (Orders(n, n, n) for n in (1, 2, 3))


def withheld_beyond(orders: Orders, value: Array, inputs: Any, where: Array | bool = True) -> Array:
    """A tile's (M, B) prices, with NaN for derivatives beyond `orders` wherever `where` holds."""
    return value + _zero(orders, inputs, where, value.shape)


def is_near_exercise(value: Array, option: Vanilla, market: Market, distance: float) -> Array:
    """Whether a held option's spot is within `distance` standard deviations of being exercised.

    On the boundary the pricing equation gives vol^2 S^2 gamma / 2 = kind (q S - r K). So at z
    standard deviations from it, the price exceeds the payoff by about kind (q S - r K) T z^2.
    """
    value, option, market = lax.stop_gradient((value, option, market))
    kind, strike, maturity = option.kind, option.strike, option.maturity
    earned = market.yield_integral(maturity) * market.spot - market.rate_integral(maturity) * strike
    excess = value - kind * (market.spot - strike)
    return exercisable_today(option) & (excess > 0) & (excess < kind * earned * distance**2)


def moving(tangents: list[Any]) -> Direction:
    """The direction of the tangents that a `custom_jvp` rule gets."""
    return [None if isinstance(t, SymbolicZero) else t for t in tangents]


def moves(fields: list[Leaf], direction: Direction) -> Array:
    """Which contracts of a tile have a field that moves along `direction`."""
    pairs = [(field, t) for field, t in zip(fields, direction, strict=True) if t is not None]
    flags = [(t != 0).any(-1) if field.is_schedule else t != 0 for field, t in pairs]
    return functools.reduce(operator.or_, flags, jnp.asarray(False))


def _zero(orders: Orders, inputs: Any, where: Array | bool, shape: tuple[int, ...]) -> Array:
    fields = [leaf._replace(value=None) for leaf in leaves(inputs)]

    def parts(direction: Direction) -> Iterator[tuple[bool, Array]]:
        """Which contracts have a level that moves (`True`), and which another input (`False`)."""
        for is_level in (True, False):
            pairs = zip(fields, direction, strict=True)
            part = [t if (field.name in LEVELS) == is_level else None for field, t in pairs]
            if any(t is not None for t in part):
                yield is_level, moves(fields, part)

    @jax.custom_jvp
    def derivative(values: list[Array], along: list[Direction], where: Array | bool) -> Array:
        result = jnp.zeros(shape)
        if len(along) <= min(orders):
            # Inside a loop, JAX needs this zero to be mapped by every `vmap` that maps its slope.
            for direction in along:
                pairs = zip(fields, direction, strict=True)
                field, t = next((field, t) for field, t in pairs if t is not None)
                result = jnp.where(False, t.sum(-1) if field.is_schedule else t, result)
            return result
        for choice in itertools.product(*map(parts, along)):
            others = sum(not is_level for is_level, _ in choice)
            if len(along) > orders[min(others, 2)]:
                asked = functools.reduce(operator.and_, (flags for _, flags in choice))
                result = jnp.where(asked & where, jnp.nan, result)
        return result

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        values, along, where = primals
        # The product rule: the inputs move, and so may each earlier direction.
        terms = [[*along, moving(tangents[0])]]
        terms += [[*along[:i], moving(t), *along[i + 1 :]] for i, t in enumerate(tangents[1])]
        changes = [
            derivative(values, term, where)
            for term in terms
            if all(any(t is not None for t in direction) for direction in term)
        ]
        return derivative(*primals), sum(changes, jnp.zeros(shape))

    derivative.defjvp(rule, symbolic_zeros=True)
    return derivative(jax.tree.leaves(inputs), [], where)
