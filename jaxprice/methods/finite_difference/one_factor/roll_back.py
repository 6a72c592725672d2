"""Backward induction through the stages of a mesh."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprice._runtime.kernels import as_one_kernel
from jaxprice.contracts import American, Vanilla
from jaxprice.market import Market
from jaxprice.methods._shared.accrual import Carry, Discounted
from jaxprice.methods._shared.time_slices import TimeSlice, before_dividend, exercised
from jaxprice.methods.finite_difference.one_factor import adjoint, step
from jaxprice.methods.finite_difference.one_factor.mesh import (
    Stage,
    mesh_ratio,
    space_steps,
    stages_of,
)
from jaxprice.methods.finite_difference.settings import GridSettings
from jaxprice.models import AbstractModel

# The share of even spacing in a time mesh that otherwise crowds both ends of a stage.
_EVEN_SHARE = 0.1
# A stage of no length lasts this long, or rounding would decide who exercises in its derivative.
_INSTANT = 1e-10


def roll_back(
    settings: GridSettings, option: Vanilla, market: Market, model: AbstractModel, start: Array
) -> tuple[TimeSlice, Array]:
    """The values at `start` around `market.spot`, and the time steps an explicit scheme needs.

    Every field of the inputs has shape (B,). The middle node is the spot.
    """
    vol = model.constant_vol
    assert vol is not None
    carry = Carry.of(option, market, start)
    stages, needed = stages_of(settings, option, market, carry, vol)
    turns = (
        carry.turns(option.kind, option.maturity) if isinstance(option, American) else vol[None][:0]
    )
    problem = _Problem(settings, option, market, vol, carry, turns)
    count = stages.event.counts.sum(0).max()

    def cross(done: Array, state: tuple[TimeSlice, Array]) -> tuple[TimeSlice, Array]:
        stage = jax.tree.map(lambda x: x[count - 1 - done], stages)
        time_slice, was_negative = state
        return problem.through_stage(
            problem.before_event(time_slice, stage, done), stage, was_negative
        )

    zero = jnp.zeros_like(vol)
    blank = TimeSlice(jnp.zeros((space_steps(settings) + 1, *vol.shape)), zero, zero + 1, zero)
    return lax.fori_loop(0, count, cross, (blank, zero > 0))[0], needed


class _State(NamedTuple):
    """The state within a stage. `discounted` goes with `nodes`."""

    taken: Array
    time: Array
    discounted: Discounted
    nodes: step.Nodes
    at_zero_spot: Array
    was_negative: Array


class _Problem(NamedTuple):
    settings: GridSettings
    option: Vanilla
    market: Market
    vol: Array
    carry: Carry
    turns: Array

    def before_event(self, time_slice: TimeSlice, stage: Stage, done: Array) -> TimeSlice:
        """Carry the values just after a stage's event to its own grid, just before the event."""
        event, discounted = stage.event, stage.discounted
        target = time_slice._replace(origin=stage.origin, spacing=stage.spacing)
        cash = None
        if self.market.has_cash_dividends:
            cash = event.cash * discounted.strike / (self.option.strike * discounted.spot)
        time_slice = lax.cond(
            done > 0,
            lambda: before_dividend(time_slice, target, cash, event.fraction),
            lambda: target,
        )
        payoffs = (
            discounted.payoff(self.option.kind, time_slice.ratios),
            discounted.payoff(self.option.kind, 0.0),
        )
        return exercised(time_slice, *payoffs, event.exercise)

    def through_stage(
        self, time_slice: TimeSlice, stage: Stage, was_negative: Array
    ) -> tuple[TimeSlice, Array]:
        """Step from a stage's end to its start."""
        end = stage.event.time
        if isinstance(self.option, American):
            stage = stage._replace(start=stage.start - jnp.where(stage.start < end, 0.0, _INSTANT))
        length = end - stage.start
        # In derivatives the nodes all move by one factor, which is cheaper to put on the forward.
        ratios, tilt = lax.stop_gradient(time_slice.ratios), jnp.exp(stage.spacing / 2)
        moved = jnp.exp(stage.origin - lax.stop_gradient(stage.origin))
        # XLA aborts on a single kernel that is handed a derivative which it never uses.
        stage = stage._replace(origin=lax.stop_gradient(stage.origin))
        ratio_per_year = mesh_ratio(self.vol**2, stage.spacing)
        # Even a stage of no length takes a step, since its length has a derivative.
        steps = jnp.maximum(stage.steps, 1e-6)
        total = jnp.where(stage.event.counts, jnp.ceil(steps), 0.0)
        stiffness = lax.stop_gradient(ratio_per_year * length) * self.progress(1 / steps)
        turn_count = jnp.where(self.turns >= 0, jnp.arange(len(self.turns))[:, None] + 1, 0).max(
            initial=0
        )

        def advance(now: _State) -> _State:
            active, taken = now.taken < total, now.taken + 1
            planned = end - length * self.progress(taken / steps)
            planned = jnp.where(taken >= total, stage.start, planned)
            turn = self.last_turn_before(now.time, turn_count)
            time = jnp.where(active, jnp.where(turn > planned, turn, planned), now.time)
            ratio = ratio_per_year * (now.time - time)
            from_an_end = jnp.minimum(now.taken, steps - now.taken)
            weights = step.Weights(ratio, self.implicit_part(ratio, stiffness, from_an_end), tilt)
            now = now._replace(
                taken=jnp.where(active & ~(turn > planned), taken, now.taken), time=time
            )
            if isinstance(self.option, American):
                return self.hold_or_exercise(now, weights, stage, ratios, moved, active)
            return now._replace(nodes=adjoint.hold(now.nodes, weights))

        def run(first: _State) -> _State:
            return lax.while_loop(lambda now: (now.taken < total).any(), advance, first)

        first = _State(
            jnp.zeros_like(end),
            end,
            stage.discounted,
            step.Nodes.of(time_slice.values),
            time_slice.at_zero_spot,
            was_negative,
        )
        last = as_one_kernel(run, first)
        return time_slice._replace(
            values=last.nodes.values, at_zero_spot=last.at_zero_spot
        ), last.was_negative

    def hold_or_exercise(
        self,
        now: _State,
        weights: step.Weights,
        stage: Stage,
        ratios: Array,
        moved: Array,
        active: Array,
    ) -> _State:
        """An American option's step, back to `now.time`."""
        kind, later, discounted = self.option.kind, now.discounted, self.carry.discounted(now.time)
        gain = Discounted(
            *(jnp.where(active, x - y, 0.0) for x, y in zip(discounted, later, strict=True))
        )
        # Deepest in the money, exercise earns a put the rate and a call the yield. Only a negative
        # one, now or later, can detach the region from that end.
        was_negative = now.was_negative | (jnp.where(kind > 0, gain.spot, gain.strike) < 0)
        pays = (gain.payoff(kind, ratios[0]) > 0) | (gain.payoff(kind, ratios[-1]) > 0)
        # Choosing costs most of a step, and is needless a few nodes out of the money.
        at_the_money = (jnp.log(discounted.strike / discounted.spot) - stage.origin) / stage.spacing
        reach = jnp.where(pays, lax.stop_gradient(at_the_money) + 4, 0.0).max()
        reach = jnp.clip(reach, 0, len(ratios)).astype(int)
        later, gain = (x._replace(spot=x.spot * moved) for x in (later, gain))
        right = step.Exercise(kind, ratios, later, gain, reach)
        at_zero = discounted.payoff(kind, 0.0)
        return now._replace(
            discounted=discounted,
            nodes=adjoint.hold_or_exercise(now.nodes, weights, right, was_negative & pays),
            at_zero_spot=jnp.where(
                active & (at_zero > now.at_zero_spot), at_zero, now.at_zero_spot
            ),
            was_negative=was_negative,
        )

    def last_turn_before(self, time: Array, count: Array) -> Array:
        def later_of(index: Array, last: Array) -> Array:
            turn = self.turns[index]
            return jnp.where((turn < time) & (turn > last), turn, last)

        none = jnp.full_like(time, -1.0)
        return lax.fori_loop(0, count, later_of, none) if len(self.turns) else none

    def progress(self, share: Array) -> Array:
        """How much of a stage's time this share of its steps covers.

        Short steps at the end resolve a fresh kink, and short ones at the start damp the ripples
        that Crank-Nicolson leaves behind a moving exercise boundary.
        """
        share = jnp.minimum(share, 1.0)
        if self.settings.scheme != "crank_nicolson":
            return share
        return _EVEN_SHARE * share + (1 - _EVEN_SHARE) * share**2 * (3 - 2 * share)

    def implicit_part(self, ratio: Array, stiffness: Array, from_an_end: Array) -> Array:
        """The weight at the new time. `stiffness` is the mesh ratio of the stage's first step."""
        if self.settings.scheme == "explicit":
            return jnp.zeros_like(ratio)
        # Taking 1/12 off cancels the second difference's own error (Crandall).
        share = 1.0
        if self.settings.scheme == "crank_nicolson":
            # Where even the shortest steps are too long to damp, they turn implicit (Rannacher).
            share = 0.5 + 0.5 * jnp.clip(stiffness - 1, 0, 1) * jnp.clip(2 - from_an_end, 0, 1)
        return share * ratio - 1 / 12
