"""An option's values across spots at one time, and what dividends and exercise do to them.

Grids and trees share these steps. Nodes lie on the first axis and the batch on the last.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprice.contracts import Vanilla
from jaxprice.market import CashDividends, Market
from jaxprice.methods._shared.events import exercisable_today
from jaxprice.numerics.uniform_grid import interpolate, kink_correction, monotone_kink_correction
from jaxprice.status import Status


class TimeSlice(NamedTuple):
    """Values at spots that are evenly spaced in their logarithm.

    Attributes:
        values: The value at each node.
        origin: The logarithm of the first node's ratio to some reference spot.
        spacing: The step in that logarithm from node to node, of either sign.
        at_zero_spot: The value once the spot is zero.
    """

    values: Array
    origin: Array
    spacing: Array
    at_zero_spot: Array

    @property
    def logs(self) -> Array:
        nodes = jnp.arange(self.values.shape[0], dtype=self.values.dtype)
        return self.origin + nodes[:, None] * self.spacing

    @property
    def ratios(self) -> Array:
        """Each node's spot over the reference spot."""
        return jnp.exp(self.logs)

    def middle(self, reach: int) -> Array:
        """The values at the middle node and at `reach` nodes on each side of it."""
        centre = (self.values.shape[0] - 1) // 2
        return self.values[centre - reach : centre + reach + 1]

    def at(self, ratios: Array) -> Array:
        """The values at other spots. Beyond the nodes they lie on a line to the value at zero."""
        last, own = self.values.shape[0] - 1, self.ratios
        # A polynomial in the logarithm misses a line in the spot, so the steepest part goes first.
        top = jnp.where(self.spacing > 0, self.values[-1] / own[-1], self.values[0] / own[0])
        slope = lax.stop_gradient(top)
        position = (jnp.log(jnp.where(ratios > 0, ratios, 1.0)) - self.origin) / self.spacing
        inside = interpolate(self.values - slope * own, position) + slope * ratios
        chord = jnp.where(
            position < 0,
            (self.values[0] - self.at_zero_spot) / own[0],
            (self.values[-1] - self.at_zero_spot) / own[-1],
        )
        outside = self.at_zero_spot + chord * jnp.where(ratios > 0, ratios, 0.0)
        return jnp.where((ratios > 0) & (position >= 0) & (position <= last), inside, outside)


def least_total_vol(like: Array) -> float:
    """The standard deviation that sizes a grid at no volatility: any less leaves only rounding."""
    return float(jnp.finfo(like.dtype).eps) ** (1 / 3) / 4


def before_dividend(
    after: TimeSlice, nodes: TimeSlice, cash: Array | None, fraction: Array
) -> TimeSlice:
    """The values on `nodes` just before a drop. `cash` is in units of the reference spot."""
    if cash is None:
        return nodes._replace(values=after.at(nodes.ratios * (1 - fraction)))
    left = nodes.ratios - cash
    # The spot stops at zero, which puts a kink where the dividend takes all of it.
    probe = lax.stop_gradient(jnp.maximum(cash * jnp.abs(nodes.spacing) / 2, 1e-4))
    values = after.at(jnp.concatenate([left, probe[None]]))
    slope = (values[-1] - after.at_zero_spot) / probe
    return nodes._replace(values=values[:-1] + slope * monotone_kink_correction(left))


def exercised(
    time_slice: TimeSlice, payoff: Array, at_zero: Array, allowed: Array, *, smooth: bool = True
) -> TimeSlice:
    """The values once the holder may take `payoff`, or `at_zero` if the spot is zero."""
    gain = payoff - time_slice.values
    best = jnp.where(gain > 0, payoff, time_slice.values)
    if smooth:
        best += kink_correction(gain)
    return time_slice._replace(
        values=jnp.where(allowed, best, time_slice.values),
        at_zero_spot=jnp.where(
            allowed & (at_zero > time_slice.at_zero_spot), at_zero, time_slice.at_zero_spot
        ),
    )


def is_exercised(value: Array, kind: Array, spot: Array, strike: Array) -> Array:
    """Whether a value is no more than a positive payoff, to within rounding."""
    gain = kind * (spot - strike)
    return (gain > 0) & (value - gain <= 4 * jnp.finfo(value.dtype).eps * (spot + strike))


def pays_no_cash(option: Vanilla, market: Market) -> Array:
    """Whether no cash dividend falls within the option's life."""
    if not isinstance(market.dividends, CashDividends):
        return jnp.ones_like(option.maturity, bool)
    times, amounts = market.dividends.times, market.dividends.amounts
    return ~((times > 0) & (times <= option.maturity[..., None]) & (amounts > 0)).any(-1)


def read_off(time_slice: TimeSlice, option: Vanilla, market: Market) -> Array:
    """The value at the middle node, which is the spot, with three derivatives from its neighbours.

    The slice must have been built with the spot held fixed. The five nodes that are used stay on
    the spot's side of an exercise boundary, across which gamma jumps.
    """
    kind, strike, spot = option.kind, option.strike, market.spot
    fixed = lax.stop_gradient(spot)
    values = time_slice.middle(4)
    moves = fixed * jnp.expm1(jnp.arange(-4.0, 5.0, dtype=spot.dtype)[:, None] * time_slice.spacing)
    stops = exercisable_today(option) & is_exercised(values, kind, fixed + moves, strike)
    first = 2 + stops[2:4].sum(0) - stops[5:7].sum(0)
    chosen = first + jnp.arange(5)[:, None]
    moves, differences = (jnp.take_along_axis(x, chosen, 0) for x in (moves, values))

    newton = [differences[0]]
    for order in range(1, 5):
        differences = jnp.diff(differences, axis=0) / (moves[order:] - moves[:-order])
        newton.append(differences[0])
    level, delta, half_gamma, cubic = newton[4], 0.0, 0.0, 0.0
    for order in (3, 2, 1, 0):
        cubic = half_gamma - moves[order] * cubic
        half_gamma = delta - moves[order] * half_gamma
        delta = level - moves[order] * delta
        level = newton[order] - moves[order] * level
    # Only a cash dividend can bend the price downwards.
    half_gamma = jnp.where(pays_no_cash(option, market) & (half_gamma < 0), 0.0, half_gamma)
    move = spot - fixed
    value = values[4] + move * (delta + move * (half_gamma + move * cubic))
    return jnp.where(stops[4], kind * (spot - strike), jnp.where(value < 0, 0.0, value))


def status_of_steps(steps: int, needed: Array) -> Array:
    """`NOT_CONVERGED` where more steps are needed than were allowed."""
    return jnp.where(needed > steps, Status.NOT_CONVERGED.value, Status.OK.value).astype(jnp.int32)
