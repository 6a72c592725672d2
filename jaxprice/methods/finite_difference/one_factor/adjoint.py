"""The steps of `step.py`, each with its adjoint for reverse mode.

With the `factors` (a, b, c, p), a sweep takes the values v to v + change, where

    e[i] = a (v[i - 1] - v[i]) + b (v[i + 1] - v[i]) + c e[i + 1],
    held[i] = e[i] + p change[i - 1],

and the change is `held` wherever the holder waits. The adjoint runs both recurrences the other way.
At a node d steps from the exercise boundary, with 0 <= d <= 1, differentiating the equation of
smooth pasting gives

    d change = (1 - w) d floor + w (d held + (1 - d) ((1 - d) k d g + g d k)),
    w = d / (d + g (1 - d)),

for the curvature k and the coupling g. A node that is held has d = 1, and one that is exercised 0.
In the code `by_x` is the price's derivative in x.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprice._runtime.queues import only_if
from jaxprice._runtime.reverse.adjoints import with_adjoint
from jaxprice.methods._shared.accrual import Discounted
from jaxprice.methods.finite_difference.one_factor import step
from jaxprice.methods.finite_difference.one_factor.step import (
    Choice,
    Exercise,
    Nodes,
    Weights,
    row,
    with_row,
)

_Inputs = tuple[Array, Weights, tuple[Discounted, Discounted]]
"""What has derivatives in a step: the values, the weights, and `later` and `gain`."""


def hold(nodes: Nodes, weights: Weights) -> Nodes:
    """The values one step earlier, with no exercise."""

    def forward(inputs: tuple[Array, Weights], work: Any) -> tuple[Array, Any]:
        values, *work = step.sweep(Nodes(inputs[0], *work), inputs[1], None)
        return values, work

    def adjoint(inputs: tuple[Array, Weights], _: Any, new: Array, by_new: Array) -> Any:
        values, weights = inputs
        return _sweep_back(values, weights, None, new, by_new)[:2]

    values, work = with_adjoint(forward, adjoint, (nodes.values, weights), nodes[1:])
    return Nodes(values, *work)


def hold_or_exercise(nodes: Nodes, weights: Weights, right: Exercise, two_sided: Array) -> Nodes:
    """`step.hold_or_exercise`. The ratios have no derivative."""

    def forward(inputs: _Inputs, constants: Any) -> tuple[Array, Any]:
        (values, weights, payoffs), (work, kind, ratios, reach, two_sided) = inputs, constants
        right = Exercise(kind, ratios, *payoffs, reach)
        values, *work = step.hold_or_exercise(Nodes(values, *work), weights, right, two_sided)
        return values, work

    inputs = nodes.values, weights, (right.later, right.gain)
    constants = nodes[1:], right.kind, right.ratios, right.reach, two_sided
    values, work = with_adjoint(forward, _both_sweeps_back, inputs, constants)
    return Nodes(values, *work)


def _both_sweeps_back(inputs: _Inputs, constants: Any, new: Array, by_new: Array) -> _Inputs:
    """Each node's cotangent goes to the sweep that gave its value."""
    (values, weights, payoffs), (_, kind, ratios, reach, two_sided) = inputs, constants
    right = Exercise(kind, ratios, *payoffs, reach)
    mirrored = step.mirror_image(weights, right)

    # Each of these reads its state, which keeps XLA from hoisting the work out of `only_if`.
    def own_sweep(new: Array) -> Array:
        start = jnp.where(two_sided, values, new)
        own = step.sweep(Nodes.of(start), weights, right).values
        other = step.sweep(Nodes.of(start[::-1]), *mirrored).values[::-1]
        return jnp.where(two_sided & (other > own), own, new)

    def with_the_other(sums: _Inputs) -> _Inputs:
        flipped = jnp.where(two_sided, values[::-1], sums[0])
        other = step.sweep(Nodes.of(flipped), *mirrored).values
        by_other = jnp.where(new > own, by_new, 0.0)[::-1]
        by_values, by_weights, by_payoffs = _sweep_back(flipped, *mirrored, other, by_other)
        by_weights = by_weights._replace(tilt=-by_weights.tilt / weights.tilt**2)
        terms = by_values[::-1], by_weights, by_payoffs
        return jax.tree.map(lambda x, term: jnp.where(two_sided, x + term, x), sums, terms)

    own = only_if(two_sided.any(), own_sweep, new)
    sums = _sweep_back(values, weights, right, own, jnp.where(new > own, 0.0, by_new))
    return only_if(two_sided.any(), with_the_other, sums)


class _Substitution(NamedTuple):
    """The adjoint of the back substitution, from the last node down to some node."""

    by_held: Array
    by_eliminated: Array
    by_values: Array
    by_previous: Array


class _Choices(NamedTuple):
    """The adjoint of the choices so far. `by_deeper` is owed to the next node's time value."""

    by_deeper: Array
    by_later: Discounted
    by_gain: Discounted
    by_choice: Choice


def _sweep_back(
    values: Array, weights: Weights, right: Exercise | None, new: Array, by_new: Array
) -> tuple[Array, Weights, Any]:
    """The cotangents of a sweep's values, weights and payoffs, from that of its new values."""
    last, zero = len(values) - 1, jnp.zeros_like(values[0])
    work = Nodes.of(values)
    eliminated = step.elimination(work, weights)
    (of_low, of_high, of_next, of_previous), to_weights = jax.vjp(lambda x: x.factors, weights)

    def previous_change(node: Array) -> Array:
        before = jnp.maximum(node - 1, 0)
        return jnp.where(node > 0, row(new, before) - row(values, before), 0.0)

    def passed(node: Array, state: _Substitution, by_held: Array) -> _Substitution:
        return state._replace(
            by_held=by_held,
            by_eliminated=with_row(state.by_eliminated, node, by_held),
            by_previous=state.by_previous + by_held * previous_change(node),
        )

    def substitute(done: Array, state: _Substitution) -> _Substitution:
        node = last - done
        return passed(node, state, row(state.by_values, node) + of_previous * state.by_held)

    reach = 0 if right is None else right.reach
    state = _Substitution(zero, work.mirrored, by_new, zero)
    state = lax.fori_loop(0, last + 1 - reach, substitute, state)
    by_weights, by_payoffs = jax.tree.map(jnp.zeros_like, weights), None
    if right is not None:
        choice, to_choice = jax.vjp(lambda x: Choice.of(x, right), weights)

        def choose(done: Array, both: tuple[_Substitution, _Choices]) -> Any:
            (state, choices), node = both, reach - 1 - done
            held = row(eliminated, node) + of_previous * previous_change(node)
            by_change = row(state.by_values, node) + of_previous * state.by_held
            by_held, by_value, choices = _choice_back(
                choice, right, values, node, held, by_change, choices
            )
            by_values = with_row(state.by_values, node, row(state.by_values, node) + by_value)
            return passed(node, state._replace(by_values=by_values), by_held), choices

        none = Discounted(zero, zero)
        choices = _Choices(zero, none, none, Choice(*[zero] * 4))
        state, choices = lax.fori_loop(0, reach, choose, (state, choices))
        (by_weights,), by_payoffs = to_choice(choices.by_choice), tuple(choices[1:3])

    def eliminate(node: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        own, rows, by_low, by_high, by_next = sums
        low, here, high = (row(values, node + shift) for shift in (-1, 0, 1))
        own = row(rows, node) + of_next * own
        return (
            own,
            with_row(rows, node, own),
            by_low + own * (low - here),
            by_high + own * (high - here),
            by_next + own * row(eliminated, node + 1),
        )

    start = zero, state.by_eliminated.at[0].set(0.0).at[last].set(0.0), zero, zero, zero
    _, rows, *by_factors = lax.fori_loop(1, last, eliminate, start)

    def difference(node: Array, by_values: Array) -> Array:
        low, here, high = (row(rows, jnp.clip(node + shift, 0, last)) for shift in (-1, 0, 1))
        part = of_low * (high - here) + of_high * (low - here)
        return with_row(by_values, node, row(by_values, node) + part)

    by_values = lax.fori_loop(0, last + 1, difference, state.by_values)
    (through_factors,) = to_weights((*by_factors, state.by_previous))
    return by_values, jax.tree.map(jnp.add, by_weights, through_factors), by_payoffs


def _choice_back(
    choice: Choice,
    right: Exercise,
    values: Array,
    node: Array,
    held: Array,
    by_change: Array,
    sums: _Choices,
) -> tuple[Array, Array, _Choices]:
    """The cotangents of a node's `held` and of its time value, and the sums with its terms."""
    kind, ratio, coupling = right.kind, row(right.ratios, node), choice.coupling
    time_value, deeper = (
        row(values, at) - right.later.payoff(kind, row(right.ratios, at))
        for at in (node, jnp.maximum(node - 1, 0))
    )
    gain = right.gain.payoff(kind, ratio)
    floor, net_gain, curvature = choice.limits(gain, time_value, deeper)
    is_free, coupled = (gain <= 0) | (held - floor >= curvature), coupling * curvature
    lifted = held - floor + coupled
    is_near = ~is_free & (lifted > 0)
    root = jnp.sqrt(coupled * coupled + (curvature - coupled) * lifted)
    # Ending on a division makes XLA store these two, rather than recompute them for each sum.
    distance = jnp.where(is_near, lifted, is_free) / jnp.where(is_near, coupled + root, 1.0)
    rest = 1 - distance
    by_held = by_change * distance / jnp.where(distance > 0, distance + coupling * rest, 1.0)

    by_floor = by_change - by_held
    is_sustained = (net_gain > 0) & (curvature < choice.steepest)
    by_curvature = jnp.where(is_sustained, by_held * coupling * rest, 0.0)
    by_net_gain = by_curvature * choice.curvature_per_gain
    by_gain, by_deeper = kind * (by_floor + by_net_gain), jnp.where(deeper > 0, -by_net_gain, 0.0)
    by_time_value = sums.by_deeper - jnp.where(time_value < 0, choice.filled, 1.0) * by_floor
    by_time_value += jnp.where(node == 0, by_deeper, 0.0)
    by_later = -kind * by_time_value

    def plus(total: Discounted, by_payoff: Array) -> Discounted:
        return Discounted(total.spot + by_payoff * ratio, total.strike - by_payoff)

    by_choice = Choice(
        sums.by_choice.coupling + by_held * rest * rest * curvature,
        sums.by_choice.curvature_per_gain + by_curvature * net_gain,
        sums.by_choice.steepest,
        sums.by_choice.filled - jnp.where(time_value < 0, by_floor * time_value, 0.0),
    )
    sums = _Choices(
        by_deeper,
        plus(sums.by_later, by_later),
        plus(sums.by_gain, by_gain),
        by_choice,
    )
    return by_held, by_time_value, sums
