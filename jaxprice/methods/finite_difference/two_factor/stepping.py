"""Alternating-direction steps through a stretch of time with no dividend or exercise date.

A step is the modified Craig-Sneyd scheme of in 't Hout and Welfert, with early exercise by the
splitting of Ikonen and Toivanen. The scheme is second order whatever its implicit weight, so short
and long steps share one weight x length, and one factorisation serves the whole stretch.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprice.methods.finite_difference.two_factor.operators import Operator, Stencil

_MOST_STEPS = 20_000
# A fraction of a step shorter than this joins the step before it.
_SLIVER = 0.01


class _Factors(NamedTuple):
    """1 - weight x stencil along one axis, as the multipliers of the Thomas algorithm."""

    inverse_pivot: Array
    below: Array
    above: Array


def step_back(
    operator: Operator,
    values: Array,
    length: Array,
    count: Array,
    nodes: Array,
    line_after: Callable[[Array], tuple[Array, Array]] | None,
    *,
    first_order: bool,
) -> Array:
    """The values `length` years earlier, after `count` steps, of which the last may be a fraction.

    Args:
        operator: The generator.
        values: The values at the end of the stretch.
        length: The stretch in years.
        count: The steps of each solve. One that needs too many gives NaN.
        nodes: The values of X.
        line_after: The slope in X and the level of each channel's exercise value once so many
            years are done, or `None` without continuous exercise.
        first_order: Whether every step is Douglas's, fully implicit. The first always is: it
            smooths the kink that a stretch starts from.
    """
    # In units of the shared weight x length, the first step is 1 long and the others 3.
    stride = 1 if first_order else 3
    feasible = count <= _MOST_STEPS

    def units(steps: Array) -> Array:
        return jnp.minimum(steps, 1) + stride * jnp.maximum(steps - 1, 0)

    weight = length / units(jnp.maximum(count, 1.0))
    by_spot = _factorised(operator.spot, weight, 0)
    by_variance = _factorised(operator.variance, weight, 1)

    def elapsed(steps: Array) -> Array:
        return jnp.where(steps < count - _SLIVER, weight * units(steps), length)

    def step(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        values, push = state
        due = elapsed(index + 1)
        span = due - elapsed(index)
        per_span = jnp.where(span > 0, 1 / span, 0.0)
        corrects = jnp.where((index == 0) | first_order, 0.0, 1.0)
        floor = None
        if line_after is not None:
            slope, level = line_after(due)
            floor = slope * nodes - level

        def stage(right: Array, push: Array) -> tuple[Array, Array]:
            if floor is not None:
                right += span * _inside(push)
            # The spot must come first: the other order is unstable when xi is large.
            change = _solved(by_variance, _solved(by_spot, _bordered(right), 0), 1)
            if floor is not None:
                push += (floor - values - change) * per_span
            return change, jnp.where(push > 0, push, 0.0)

        explicit = span * jnp.add(*operator.parts(values))
        change, push = stage(explicit, push)
        along, across = operator.parts(change)
        correction = (span / 2 - weight) * along + span / 2 * across
        change, next_push = stage(explicit + corrects * correction, push)
        free = values + change - span * push
        if floor is not None:
            free = jnp.where(free > floor, free, floor)
        return jnp.where(span > 0, free, values), next_push

    values, nodes = _bordered(values), _bordered(nodes)
    steps = jnp.ceil(jnp.where(feasible, count, 0.0).max() - _SLIVER).astype(int)
    values, _ = lax.fori_loop(0, steps, step, (values, jnp.zeros_like(values)))
    return jnp.where(feasible, _inside(values), jnp.nan)


def _bordered(values: Array) -> Array:
    """Zeros round the grid. Slices of a stored border make a stencil ten times as fast as pads."""
    border = [(1, 1) if size > 1 else (0, 0) for size in values.shape[:2]]
    return jnp.pad(values, border + [(0, 0)] * (values.ndim - 2))


def _inside(values: Array) -> Array:
    return values[1:-1, 1:-1]


def _factorised(stencil: Stencil, weight: Array, axis: int) -> _Factors:
    def eliminate(last: Array, row: Stencil) -> tuple[Array, _Factors]:
        below, above = weight * row.below, weight * row.above
        inverse = 1 / (1 + above + below * (1 - last))
        return above * inverse, _Factors(inverse, below * inverse, above * inverse)

    rows = Stencil(*(jnp.moveaxis(part, axis, 0) for part in stencil))
    _, factors = lax.scan(eliminate, jnp.zeros_like(weight * rows.below[0]), rows)
    return _Factors(*(_bordered(jnp.moveaxis(part, 0, axis)) for part in factors))


def _solved(factors: _Factors, right: Array, axis: int) -> Array:
    """Both sweeps, in place."""
    last = right.shape[axis] - 2

    def row(array: Array, index: Array) -> Array:
        return lax.dynamic_index_in_dim(array, index, axis, allow_negative_indices=False)

    def store(array: Array, new: Array, index: Array) -> tuple[Array, Array]:
        stored = lax.dynamic_update_slice_in_dim(
            array, new, index, axis, allow_negative_indices=False
        )
        return stored, new

    def up(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        array, previous = state
        own = row(array, index) * row(factors.inverse_pivot, index)
        return store(array, own + row(factors.below, index) * previous, index)

    def down(done: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (array, previous), index = state, last - done
        return store(array, row(array, index) + row(factors.above, index) * previous, index)

    border = jnp.zeros_like(lax.index_in_dim(right, 0, axis))
    return lax.fori_loop(1, last, down, lax.fori_loop(1, last + 1, up, (right, border)))[0]
