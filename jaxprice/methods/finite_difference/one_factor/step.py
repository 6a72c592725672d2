"""One time step on an evenly spaced grid, with or without early exercise.

The values are discounted and the nodes move with the forward, so all three schemes read

    (1 - implicit D) change = ratio D values,

where D is the second difference that is exactly zero on 1 and on the spot. Its coefficients are
the same at every node, so the matrix splits into two first-order recurrences, one in each direction.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprice.numerics.kernels import as_one_kernel
from jaxprice.numerics.uniform_grid import neighbours


class Weights(NamedTuple):
    """The numbers of one step, each of shape (B,).

    Attributes:
        ratio: The weight of the second difference.
        implicit: The part of that weight that is taken at the new time.
        tilt: The weight of the node before in a second difference. The node after has 1 / tilt.
    """

    ratio: Array
    implicit: Array
    tilt: Array

    @property
    def pivot(self) -> Array:
        """The matrix's diagonal after elimination."""
        excess = 1 + self.implicit * (self.tilt - 1) ** 2 / self.tilt
        return self.implicit + (excess + jnp.sqrt(excess * (excess + 4 * self.implicit))) / 2


def hold(values: Array, weights: Weights) -> Array:
    """The values one step earlier, with no exercise."""
    return as_one_kernel(_substitute, values, weights)


def hold_or_exercise(
    values: Array, weights: Weights, payoff: Array, gain: Array, two_sided: Array
) -> Array:
    """The values one step earlier, where exercise pays `payoff`: `gain` more than a step later.

    One sweep is exact if the exercise region reaches the first node (Brennan and Schwartz). Where
    it may be `two_sided`, a sweep from the other end is exact on the other side of it.
    """
    forward = as_one_kernel(_sweep, values, weights, payoff, gain)

    def both_ways() -> Array:
        mirrored = weights._replace(tilt=1 / weights.tilt)
        backward = as_one_kernel(_sweep, values[::-1], mirrored, payoff[::-1], gain[::-1])[::-1]
        return jnp.where(two_sided & (backward > forward), backward, forward)

    return lax.cond(two_sided.any(), both_ways, lambda: forward)


def _eliminate(values: Array, weights: Weights) -> Array:
    """Each node's change, less what the change at the node before it adds."""
    before, after = neighbours(values)
    curvature = weights.tilt * (before - values) + (after - values) * (1 / weights.tilt)
    node = jnp.arange(values.shape[0])[:, None]
    inside = (node > 0) & (node < values.shape[0] - 1)
    source = jnp.where(inside, curvature * (weights.ratio / weights.pivot), 0.0)
    return _recur(source, weights.implicit / weights.tilt / weights.pivot, reverse=True)


def _substitute(values: Array, weights: Weights) -> Array:
    decay = weights.implicit * weights.tilt / weights.pivot
    return values + _recur(_eliminate(values, weights), decay, reverse=False)


def _recur(source: Array, decay: Array, *, reverse: bool) -> Array:
    def add(total: Array, term: Array) -> tuple[Array, Array]:
        total = term + decay * total
        return total, total

    return lax.scan(add, jnp.zeros_like(source[0]), source, reverse=reverse)[1]


def _sweep(values: Array, weights: Weights, payoff: Array, gain: Array) -> Array:
    decay = weights.implicit * weights.tilt / weights.pivot
    coupling = weights.ratio / weights.pivot
    time_value = values - (payoff - gain)
    # A corrected kink dips below the payoff on purpose, until diffusion has filled the dip.
    dip = jnp.where(time_value < 0, time_value, 0.0) * jnp.maximum(1 - 12 * weights.ratio, 0.0)
    # Where waiting earns more than exercise does, the payoff could only clip such a dip.
    floor = jnp.where(gain < 0, -jnp.inf, payoff + dip - values)
    pull = gain - jnp.maximum(neighbours(time_value)[0], 0.0)
    bend = jnp.where(pull > 0, pull, 0.0) * (0.5 / (weights.ratio + 1e-6))

    def substitute(change: Array, node: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        own, floor, bend = node
        held = own + decay * change
        change = jnp.where(held - floor >= bend, held, floor + _paste(held - floor, bend, coupling))
        return change, change

    nodes = (_eliminate(values, weights), floor, bend)
    return values + lax.scan(substitute, jnp.zeros_like(values[0]), nodes)[1]


def _paste(excess: Array, bend: Array, coupling: Array) -> Array:
    """The time value at a node within one step of the boundary, where holding gains `excess`.

    At d nodes from the boundary the time value is bend d^2. The first node outside the region
    should see that parabola continued to the node before it, rather than zero:

        bend d^2 = excess + coupling bend (1 - d)^2.

    Solving for d removes the error that swings as the boundary crosses nodes, and with it the
    noise in vega, rho and theta.
    """
    reach = coupling * bend
    lifted = excess + reach
    root = jnp.sqrt(reach * reach + (bend - reach) * lifted)
    near = bend * (lifted / (reach + root)) ** 2
    return jnp.where(lifted > 0, near, 0.0)
