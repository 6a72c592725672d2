"""Functions sampled at evenly spaced nodes, with the nodes on the first axis."""

import itertools

import jax.numpy as jnp
from jax import Array, lax

_POINTS = 6


def interpolate(values: Array, position: Array) -> Array:
    """The quintic through the six nodes nearest each `position`, which counts in nodes."""
    first = jnp.floor(lax.stop_gradient(position)).astype(jnp.int32) - (_POINTS // 2 - 1)
    first = jnp.clip(first, 0, values.shape[0] - _POINTS)
    offset = position - first
    differences = [
        jnp.take_along_axis(
            values, first + node, axis=0, mode="promise_in_bounds", wrap_negative_indices=False
        )
        for node in range(_POINTS)
    ]
    # Newton's forward differences, nested.
    leading = []
    while differences:
        leading.append(differences[0])
        differences = [b - a for a, b in itertools.pairwise(differences)]
    total = leading[-1]
    for order in range(_POINTS - 1, 0, -1):
        total = leading[order - 1] + (offset - (order - 1)) * (1 / order) * total
    return total


def neighbours(values: Array) -> tuple[Array, Array]:
    """The values one node before and one node after. Each end stands in for what lies beyond."""
    return (
        jnp.concatenate([values[:1], values[:-1]]),
        jnp.concatenate([values[1:], values[-1:]]),
    )


def kink_correction(values: Array) -> Array:
    """What to add to max(values, 0) so that sums over the nodes match integrals to fourth order.

    Sampling a kink leaves a second-order error that swings with its place between two nodes. These
    are the Euler-Maclaurin terms that cancel it.
    """

    before, after = neighbours(values)
    curvature = jnp.where(values > 0, 1.0, -1.0) * (before - 2 * values + after)

    def towards(other: Array) -> Array:
        crosses = (values > 0) != (other > 0)
        rise = jnp.where(values > 0, values - other, other - values)
        nearness = jnp.where(other > 0, other, -other) / jnp.where(crosses, rise, 1.0)
        off_centre = nearness - 0.5
        straight = rise * (nearness**2 / 6 - 1 / 12)
        bent = curvature * off_centre * (1 / 8 - off_centre**2 / 6)
        return jnp.where(crosses, nearness * (straight + bent), 0.0)

    return towards(before) + towards(after)


def monotone_kink_correction(values: Array) -> Array:
    """`kink_correction` for values that change sign at most once, from the four nodes there."""
    last, is_positive = len(values) - 1, values > 0
    before = (is_positive == is_positive[0]).sum(0, dtype=jnp.int32) - 1
    around = jnp.clip(before + jnp.arange(-1, 3, dtype=jnp.int32)[:, None], 0, last)
    near = kink_correction(jnp.take_along_axis(values, around, axis=0))
    nodes = jnp.arange(last + 1, dtype=jnp.int32)[:, None]
    return jnp.where(nodes == before, near[1], jnp.where(nodes == before + 1, near[2], 0.0))
