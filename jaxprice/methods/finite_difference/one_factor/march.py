"""Backward induction through the stages of a plan."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprice.contracts import American, Vanilla
from jaxprice.market import Market
from jaxprice.methods.carry import carry_turns
from jaxprice.methods.finite_difference.one_factor import step
from jaxprice.methods.finite_difference.one_factor.plan import (
    Stage,
    mesh_ratio,
    plan_stages,
    space_steps,
)
from jaxprice.methods.finite_difference.settings import GridSettings
from jaxprice.methods.layers import Layer, Worth, before_dividend, exercised

# The share of even spacing in a time mesh that otherwise crowds both ends of a stage.
_EVEN_SHARE = 0.1


def march(
    settings: GridSettings, option: Vanilla, market: Market, vol: Array, start: Array
) -> tuple[Layer, Array]:
    """The values at `start` around `market.spot`, and the time steps an explicit scheme needs.

    Every field of the nouns has shape (B,). The middle node is the spot.
    """
    stages, needed = plan_stages(settings, option, market, vol, start)
    problem = _Problem(settings, option, market, vol, start, carry_turns(option, market))
    count = stages.event.counts.sum(0).max()

    def cross(done: Array, state: tuple[Layer, Array]) -> tuple[Layer, Array]:
        stage = jax.tree.map(lambda x: x[count - 1 - done], stages)
        layer, was_negative = state
        return problem.through_stage(problem.before_event(layer, stage, done), stage, was_negative)

    zero = jnp.zeros_like(vol)
    blank = Layer(jnp.zeros((space_steps(settings) + 1, *vol.shape)), zero, zero + 1, zero)
    return lax.fori_loop(0, count, cross, (blank, zero > 0))[0], needed


class _Problem(NamedTuple):
    settings: GridSettings
    option: Vanilla
    market: Market
    vol: Array
    start: Array
    turns: Array

    def worth(self, time: Array) -> Worth:
        return Worth.between(self.start, time, self.option.strike, self.market)

    def before_event(self, layer: Layer, stage: Stage, done: Array) -> Layer:
        """Carry the values just after a stage's event to its own grid, just before the event."""
        event, worth = stage.event, self.worth(stage.event.time)
        target = layer._replace(origin=stage.origin, spacing=stage.spacing)
        cash = None
        if self.market.has_cash_dividends:
            cash = event.cash * worth.strike / (self.option.strike * worth.spot)
        layer = lax.cond(
            done > 0, lambda: before_dividend(layer, target, cash, event.fraction), lambda: target
        )
        payoffs = worth.payoff(self.option.kind, layer.ratios), worth.payoff(self.option.kind, 0.0)
        return exercised(layer, *payoffs, event.exercise)

    def through_stage(self, layer: Layer, stage: Stage, was_negative: Array) -> tuple[Layer, Array]:
        """Step from a stage's end to its start."""
        end, length = stage.event.time, stage.event.time - stage.start
        ratios, tilt = layer.ratios, jnp.exp(stage.spacing / 2)
        ratio_per_year = mesh_ratio(self.vol**2, stage.spacing)
        # Even a stage of no length takes a step, since its length has a derivative.
        steps = jnp.maximum(stage.steps, 1e-6)
        total = jnp.where(stage.event.counts, jnp.ceil(steps), 0.0)
        stiffness = lax.stop_gradient(ratio_per_year * length) * self.progress(1 / steps)
        is_american = isinstance(self.option, American)

        def advance(state: tuple) -> tuple:
            taken, time, later, values, ruined, was_negative = state
            active = taken < total
            earlier = jnp.where(
                taken + 1 >= total, stage.start, end - length * self.progress((taken + 1) / steps)
            )
            knot = jnp.where(self.turns < time, self.turns, -1.0).max(0, initial=-1.0)
            earlier, arrives = jnp.where(knot > earlier, knot, earlier), knot <= earlier
            earlier = jnp.where(active, earlier, time)
            ratio = ratio_per_year * (time - earlier)
            from_an_end = jnp.minimum(taken, steps - taken)
            weights = step.Weights(ratio, self.implicit_part(ratio, stiffness, from_an_end), tilt)
            if is_american:
                now = self.worth(earlier)
                gain = Worth(now.spot - later.spot, now.strike - later.strike)
                # Exercise deepest in the money earns the strike's rate for a put, and the spot's
                # yield for a call. Only a negative one can detach the region from that end.
                earned = jnp.where(self.option.kind > 0, gain.spot, gain.strike)
                was_negative |= active & (earned < 0)
                pays = (earned > 0) | (gain.payoff(self.option.kind, now.strike / now.spot) > 0)
                stepped = step.hold_or_exercise(
                    values,
                    weights,
                    now.payoff(self.option.kind, ratios),
                    gain.payoff(self.option.kind, ratios),
                    active & was_negative & pays,
                )
                at_zero = now.payoff(self.option.kind, 0.0)
                ruined = jnp.where(active & (at_zero > ruined), at_zero, ruined)
            else:
                now, stepped = later, step.hold(values, weights)
            values = jnp.where(active, stepped, values)
            return taken + (active & arrives), earlier, now, values, ruined, was_negative

        state = (
            jnp.zeros_like(end),
            end,
            self.worth(end),
            layer.values,
            layer.ruined,
            was_negative,
        )
        *_, values, ruined, was_negative = lax.while_loop(
            lambda state: (state[0] < total).any(), advance, state
        )
        return layer._replace(values=values, ruined=ruined), was_negative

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
