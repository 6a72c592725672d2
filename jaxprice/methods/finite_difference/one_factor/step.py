"""One time step on an evenly spaced grid, with or without early exercise.

The values are discounted and the nodes move with the forward, so all three schemes read

    (1 - implicit D) change = ratio D values,

where D is the second difference that is exactly zero on 1 and on the spot. Its coefficients are
the same at every node, so the matrix splits into two first-order recurrences, one each way.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprice._runtime.queues import only_if
from jaxprice.methods._shared.accrual import Discounted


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

    @property
    def factors(self) -> tuple[Array, Array, Array, Array]:
        """The weights of the values before and after a node, and those of the two recurrences."""
        before, after = self.tilt / self.pivot, 1 / (self.tilt * self.pivot)
        return (
            self.ratio * before,
            self.ratio * after,
            self.implicit * after,
            self.implicit * before,
        )


class Exercise(NamedTuple):
    """The right to exercise during a step.

    Attributes:
        kind: +1 for a call, -1 for a put.
        ratios: Each node's ratio to the forward.
        later: The discounted forward and strike at the step's end.
        gain: How much higher they are at its start.
        reach: How many nodes, from the first, may be exercised anywhere in the tile.
    """

    kind: Array
    ratios: Array
    later: Discounted
    gain: Discounted
    reach: Array | int


class Nodes(NamedTuple):
    """The values, and work space of their shape. Reusing it saves copying at each step.

    Attributes:
        values: The value at each node.
        eliminated: The right-hand side after elimination, which is zero at both ends.
        mirrored: The values from a sweep that starts at the other end.
    """

    values: Array
    eliminated: Array
    mirrored: Array

    @staticmethod
    def of(values: Array) -> "Nodes":
        return Nodes(values, jnp.zeros_like(values), jnp.zeros_like(values))


def hold_or_exercise(nodes: Nodes, weights: Weights, right: Exercise, two_sided: Array) -> Nodes:
    """The values one step earlier, with exercise.

    One sweep is exact if the exercise region reaches the first node (Brennan and Schwartz). Where
    it may be `two_sided`, a sweep from the other end is exact on the other side of it.
    """

    def from_the_other_end(nodes: Nodes) -> Nodes:
        values = jnp.where(two_sided, nodes.values[::-1], nodes.mirrored)
        swept = sweep(nodes._replace(values=values), *mirror_image(weights, right))
        return Nodes(nodes.values, swept.eliminated, swept.values)

    def the_greater(nodes: Nodes) -> Nodes:
        other = nodes.mirrored[::-1]
        return nodes._replace(
            values=jnp.where(two_sided & (other > nodes.values), other, nodes.values)
        )

    nodes = only_if(two_sided.any(), from_the_other_end, nodes)
    return only_if(two_sided.any(), the_greater, sweep(nodes, weights, right))


def mirror_image(weights: Weights, right: Exercise) -> tuple[Weights, Exercise]:
    """The same step with the nodes in the opposite order."""
    mirrored = right._replace(ratios=right.ratios[::-1], reach=len(right.ratios))
    return weights._replace(tilt=1 / weights.tilt), mirrored


def row(array: Array, node: Array | int) -> Array:
    """The values at one node."""
    return lax.dynamic_index_in_dim(array, node, keepdims=False, allow_negative_indices=False)


def with_row(array: Array, node: Array, new: Array) -> Array:
    """The array with new values at one node."""
    return lax.dynamic_update_index_in_dim(array, new, node, 0, allow_negative_indices=False)


def elimination(nodes: Nodes, weights: Weights) -> Array:
    """The right-hand side, eliminated from the last node to the first."""
    values, last = nodes.values, len(nodes.values) - 1
    of_low, of_high, of_next, _ = weights.factors

    def eliminate(done: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        own, rows = state
        node = last - 1 - done
        low, here, high = (row(values, node + shift) for shift in (-1, 0, 1))
        own = of_low * (low - here) + of_high * (high - here) + of_next * own
        return own, with_row(rows, node, own)

    return lax.fori_loop(0, last - 1, eliminate, (jnp.zeros_like(values[0]), nodes.eliminated))[1]


def sweep(nodes: Nodes, weights: Weights, right: Exercise | None) -> Nodes:
    """Eliminate, then substitute back from the first node to the last and choose on the way."""
    values, last, of_previous = nodes.values, len(nodes.values) - 1, weights.factors[3]
    eliminated, change = elimination(nodes, weights), jnp.zeros_like(values[0])

    def substitute(node: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        change = row(eliminated, node) + of_previous * state[0]
        return change, with_row(state[1], node, row(state[1], node) + change)

    first_held = 0
    if right is not None:
        choice, first_held = Choice.of(weights, right), right.reach

        def choose(node: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            change, values, deeper = state
            value, ratio = row(values, node), row(right.ratios, node)
            time_value = value - right.later.payoff(right.kind, ratio)
            held = row(eliminated, node) + of_previous * change
            change = choice.change(held, right.gain.payoff(right.kind, ratio), time_value, deeper)
            return change, with_row(values, node, value + change), time_value

        deepest = values[0] - right.later.payoff(right.kind, right.ratios[0])
        change, values, _ = lax.fori_loop(0, first_held, choose, (change, values, deepest))
    values = lax.fori_loop(first_held, last + 1, substitute, (change, values))[1]
    return Nodes(values, eliminated, nodes.mirrored)


class Choice(NamedTuple):
    """The choice at a node between holding and exercising, with smooth pasting in between.

    Attributes:
        coupling: How much a node's change moves the next node's.
        curvature_per_gain: The curvature of the time value that the gain from exercise sustains.
        steepest: At a very low volatility the parabola turns into the payoff's own slope within
            one node, which caps that curvature.
        filled: A corrected kink dips below the payoff on purpose. This is the share of the dip
            that diffusion fills in the step.
    """

    coupling: Array
    curvature_per_gain: Array
    steepest: Array
    filled: Array

    @staticmethod
    def of(weights: Weights, right: Exercise) -> "Choice":
        return Choice(
            weights.ratio / weights.pivot,
            0.5 / (weights.ratio + 1e-6),
            lax.stop_gradient(jnp.abs(weights.tilt - 1) * right.later.strike),
            jnp.minimum(12 * weights.ratio, 1.0),
        )

    def change(self, held: Array, gain: Array, time_value: Array, deeper: Array) -> Array:
        """A node's change. `deeper` is the time value at the node before, deeper in the money."""
        floor, _, curvature = self.limits(gain, time_value, deeper)
        is_free = (gain <= 0) | (held - floor >= curvature)
        return jnp.where(is_free, held, floor + _paste(held - floor, curvature, self.coupling))

    def limits(self, gain: Array, time_value: Array, deeper: Array) -> tuple[Array, Array, Array]:
        """The change if the node is exercised, the net gain from that, and the curvature."""
        floor = gain - jnp.where(time_value < 0, self.filled * time_value, time_value)
        net_gain = gain - jnp.where(deeper > 0, deeper, 0.0)
        curvature = jnp.where(net_gain > 0, net_gain, 0.0) * self.curvature_per_gain
        return floor, net_gain, jnp.where(curvature < self.steepest, curvature, self.steepest)


def _paste(excess: Array, curvature: Array, coupling: Array) -> Array:
    """The time value at a node within one step of the boundary, where holding gains `excess`.

    At d nodes from the boundary the time value is curvature d^2. The first node outside the region
    should see that parabola continued to the node before it, rather than zero:

        curvature d^2 = excess + coupling curvature (1 - d)^2.

    Solving for d removes the error that swings as the boundary crosses nodes, and with it the
    noise in vega, rho and theta.
    """
    coupled = coupling * curvature
    lifted = excess + coupled
    root = jnp.sqrt(coupled * coupled + (curvature - coupled) * lifted)
    return jnp.where(lifted > 0, curvature * (lifted / (coupled + root)) ** 2, 0.0)
