"""Alternating-direction steps through a period with no dividend or exercise date.

A step is the modified Craig-Sneyd scheme of in 't Hout and Welfert, with early exercise by the
splitting of Ikonen and Toivanen. That writes the problem as u_tau = A u + lambda, with a Lagrange
multiplier lambda >= 0 that is 0 wherever u is above the exercise value g. With A = A0 + A1 + A2
from equation (4), and P = (1 - w A1) (1 - w A2), a step of length dt takes u and lambda to

    P d = dt (A u + lambda)                                                        (6)
    lambda' = max(lambda + (g - u - d) / dt, 0)                                    (7)
    P d' = dt (A u + lambda') + (dt / 2 - w) (A1 + A2) d + dt A0 d / 2             (8)
    u <- max(u + d' - dt lambda', g),   lambda <- max(lambda' + (g - u - d') / dt, 0).      (9)

In the code u is `values`, g `floor`, lambda `multiplier`, dt `span`, w `weight`, and d and d' are
`change`. The scheme is second order whatever w is. So w is dt for a first step, which drops the
last two terms of (8) and is fully implicit, and dt / 3 for the rest, which are three times as long.
One factorisation of P then serves the whole period.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprice._runtime.reverse.adjoints import with_adjoint
from jaxprice.methods.finite_difference.two_factor.operators import Operator, Stencil

_MOST_STEPS = 20_000
# A fraction of a step shorter than this joins the step before it.
_SLIVER = 0.01


class _Factors(NamedTuple):
    """1 - w A1 or 1 - w A2, as the coefficients of the Thomas algorithm."""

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
        values: The values at the end of the period.
        length: The period in years.
        count: The steps of each solve. One that needs too many gives NaN.
        nodes: The values of X.
        line_after: The slope in X and the level of each channel's exercise value once so many
            years are done, or `None` without continuous exercise.
        first_order: Whether every step is Douglas's, fully implicit. The first always is: it
            smooths the kink that a period starts from.
    """
    # In units of w, the first step is 1 long and the others 3.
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
        values, multiplier = state
        due = elapsed(index + 1)
        span = due - elapsed(index)
        per_span = jnp.where(span > 0, 1 / span, 0.0)
        corrects = jnp.where((index == 0) | first_order, 0.0, 1.0)
        floor = None
        if line_after is not None:
            slope, level = line_after(due)
            floor = slope * nodes - level

        def stage(right: Array, multiplier: Array) -> tuple[Array, Array]:
            """Solve P change = right + dt lambda, and update lambda by that change."""
            if floor is not None:
                right += span * _inside(multiplier)
            # The spot must come first: the other order is unstable when xi is large.
            change = _solved(by_variance, _solved(by_spot, _bordered(right), 0), 1)
            if floor is not None:
                multiplier += (floor - values - change) * per_span
            return change, jnp.where(multiplier > 0, multiplier, 0.0)

        explicit = span * jnp.add(*operator.parts(values))
        change, multiplier = stage(explicit, multiplier)  # (6) and (7)
        along, across = operator.parts(change)
        correction = (span / 2 - weight) * along + span / 2 * across
        change, next_multiplier = stage(explicit + corrects * correction, multiplier)  # (8)
        free = values + change - span * multiplier  # (9)
        if floor is not None:
            free = jnp.where(free > floor, free, floor)
        return jnp.where(span > 0, free, values), next_multiplier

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
    """The solution of one tridiagonal system, whose adjoint is that of the transposed system."""

    def adjoint(inputs: tuple[_Factors, Array], _: None, found: Array, by_found: Array) -> Any:
        (inverse_pivot, below, above), right = inputs

        def at(shift: int, array: Array) -> Array:
            return jnp.roll(array, -shift, axis)

        transposed = _Factors(jnp.ones_like(below), at(-1, above), at(1, below))
        by_row = _swept(transposed, _bordered(_inside(by_found)), axis)
        eliminated, by_eliminated = found - above * at(1, found), by_row - at(1, below * by_row)
        parts = by_row * right, by_row * at(-1, eliminated), by_eliminated * at(1, found)
        shared = [index for index, size in enumerate(below.shape) if size == 1]
        return _Factors(*(x.sum(shared, keepdims=True) for x in parts)), by_row * inverse_pivot

    def forward(inputs: tuple[_Factors, Array], _: None) -> tuple[Array, None]:
        return _swept(*inputs, axis), None

    return with_adjoint(forward, adjoint, (factors, right), None)[0]


def _swept(factors: _Factors, right: Array, axis: int) -> Array:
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
