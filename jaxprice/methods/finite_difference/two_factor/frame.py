"""The moving coordinate of the grid, which keeps rates and dividends out of the equation.

The grid's variable is X = (spot / strike) / scale(t), and its values are in strikes, compounded to
maturity. The scale follows the spot whose forward is the strike, so the payoff's kink stays at
X = 1 and the equation is the same at every step. Only the exercise value moves.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprice.market import Market
from jaxprice.models import AbstractStochasticVolModel
from jaxprice.numerics.special import expm1_ratio

# Keeps a grid from collapsing where there is no variance.
_LEAST_VARIANCE = 1e-6
# How many deviations the exercise value may travel across the grid before the grid follows it.
_FREE_TRAVEL = 1.0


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

    def exercise_value(self, nodes: Array, time: Array, lift: Array) -> Array:
        """What exercise pays at each X, negative out of the money."""
        return self.kind * self.compounding(time) * (nodes * self.scale(time, lift) - 1)


class Spread(NamedTuple):
    """How far the log spot moves by maturity.

    Attributes:
        variance: The diffusion's expected variance per year.
        core: A standard deviation that plays down jumps, which fatten the tails first.
        total: The standard deviation with the jumps.
    """

    variance: Array
    core: Array
    total: Array

    @staticmethod
    def of(model: AbstractStochasticVolModel, maturity: Array) -> "Spread":
        memory = expm1_ratio(-model.kappa * maturity)
        variance = model.theta + (model.v0 - model.theta) * memory + _LEAST_VARIANCE
        diffusion, from_jumps = variance * maturity, 0.0
        if (jumps := model.jumps) is not None:
            from_jumps = -2 * jumps.log_characteristic(jnp.ones((), complex), maturity).real
        return Spread(
            variance, jnp.sqrt(diffusion + from_jumps / 3), jnp.sqrt(diffusion + from_jumps)
        )


def american_drift(kind: Array, carry: Array, deviation: Array, maturity: Array) -> Array:
    """The drift that keeps an exercise boundary near the strike from racing across the grid.

    It is zero unless the carry leads away from exercise and outweighs the volatility.
    """
    excess = jnp.maximum(-kind * carry - _FREE_TRAVEL * deviation, 0.0)
    return -kind * excess**2 / (excess + _FREE_TRAVEL * deviation) / maturity
