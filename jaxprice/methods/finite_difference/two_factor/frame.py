"""The moving coordinate of the grid, which keeps curves and dividends out of the equation.

The grid's variable is X = (spot / strike) / scale(t), and its values are in strikes, compounded to
maturity. The scale follows the spot whose forward is the strike, so the equation is the same at
every step and only the exercise value moves.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprice.market import Market
from jaxprice.models import AbstractStochasticVolModel
from jaxprice.numerics.special import expm1_ratio

# Keeps a grid from collapsing where there is no variance.
_LEAST_VARIANCE = 1e-6
# About how many deviations an exercise boundary may travel before the grid follows it.
_FREE_TRAVEL = 0.25


class Frame(NamedTuple):
    """The coordinates of a set of solves. Fields broadcast to (P, B): P solves for each group.

    Attributes:
        market: The rates. Its spot is not used.
        maturity: Years to expiry.
        kind: +1 or -1.
        drift: The drift of X: the part of the carry that the equation holds.
    """

    market: Market
    maturity: Array
    kind: Array
    drift: Array

    def growth(self, time: Array) -> Array:
        """The growth of the forward from `time` to maturity, without discrete dividends."""
        return self.market.growth(self.maturity) / self.market.growth(time)

    def compounding(self, time: Array) -> Array:
        """What 1 at `time` is worth at maturity."""
        return jnp.exp(self.market.rate_integral(self.maturity) - self.market.rate_integral(time))

    def scale(self, time: Array, lift: Array) -> Array:
        """The spot over the strike at X = 1. Dividends still to come raise it by `lift`."""
        return lift * jnp.exp(self.drift * (self.maturity - time)) / self.growth(time)

    def exercise_line(self, time: Array, lift: Array) -> tuple[Array, Array]:
        """Exercise pays slope x X - level. This returns the slope and the level."""
        level = self.kind * self.compounding(time)
        return level * self.scale(time, lift), level

    def exercise_carry(self) -> tuple[Array, Array]:
        """The rate or yield, times maturity, that exercise gains, and the one that it gives up."""
        rate = self.market.rate_integral(self.maturity)
        dividend_yield = self.market.yield_integral(self.maturity)
        is_call = self.kind > 0
        return jnp.where(is_call, dividend_yield, rate), jnp.where(is_call, rate, dividend_yield)

    def following_boundary(self, deviation: Array) -> "Frame":
        """The frame for continuous exercise.

        A carry that leads away from exercise would race the boundary across the grid. As it comes
        to outweigh the volatility, the equation takes it over and the boundary stands still.
        """
        gained, lost = self.exercise_carry()
        travel = jnp.maximum(gained - lost, 0.0) / (_FREE_TRAVEL * deviation)
        share = travel**2 / (1 + travel**2)
        return self._replace(drift=share * self.kind * (lost - gained) / self.maturity)


class Spread(NamedTuple):
    """How far the log spot and the variance move by maturity.

    Attributes:
        variance: The diffusion's expected variance per year.
        core: A standard deviation of the log spot that plays down jumps, which fatten the tails.
        total: The standard deviation with the jumps.
        memory: For how many of those years a shock to the variance lasts.
        dispersion: About twice the variance's own variance, over the square of its mean.
    """

    variance: Array
    core: Array
    total: Array
    memory: Array
    dispersion: Array

    @staticmethod
    def of(model: AbstractStochasticVolModel, maturity: Array) -> "Spread":
        kept = expm1_ratio(-model.kappa * maturity)
        variance = model.theta + (model.v0 - model.theta) * kept + _LEAST_VARIANCE
        from_jumps = 0.0
        if (jumps := model.jumps) is not None:
            from_jumps = -2 * jumps.log_characteristic(jnp.ones((), complex), maturity).real
        return Spread(
            variance=variance,
            core=jnp.sqrt(variance * maturity + from_jumps / 3),
            total=jnp.sqrt(variance * maturity + from_jumps),
            memory=kept * maturity,
            dispersion=model.xi**2 * kept * maturity / variance,
        )
