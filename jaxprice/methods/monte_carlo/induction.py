"""The backward induction that turns paths and an exercise rule into a policy."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprice.contracts import payoff
from jaxprice.methods.monte_carlo.control import Contract, Control
from jaxprice.methods.monte_carlo.lattice import Axis, Position, interpolate, pool
from jaxprice.methods.monte_carlo.paths import State, pick
from jaxprice.methods.monte_carlo.rules import AbstractRegression, Observations
from jaxprice.methods.monte_carlo.timeline import Timeline

_VARIANCE_NODES = 8
_RATE_NODES = 4
# Every node holds this share of a path with no premium, so that an empty one has a value.
_PRIOR = 0.01


class Lattice(NamedTuple):
    """The axes of one date: the variance and the rate where they move, and then the spot."""

    variance: Axis | None
    rate: Axis | None
    spot: Axis

    def bundle(self, state: State) -> list[Position]:
        """The paths' positions on every axis but the spot's."""
        pairs = ((self.variance, state.variance), (self.rate, state.rate))
        return [
            axis.locate(jnp.sqrt(value), value).clipped()
            for axis, value in pairs
            if axis is not None and value is not None
        ]

    def read(self, table: Array, state: State, log_spot: Array) -> Array:
        """A table's values on the paths. Beyond the lattice it is flat."""
        return interpolate(table, [*self.bundle(state), self.spot.locate(log_spot).clipped()])

    def tabulate(self, control: Control, index: Array, level: Array) -> Array:
        """The control at a `level` for each spot, over all the bundles."""
        sizes = [axis.nodes.size for axis in self if axis is not None]
        variance = None
        if self.variance is not None:
            variance = self.variance.nodes.reshape(-1, *(1,) * (len(sizes) - 1))
        return jnp.broadcast_to(control.value(index, level, variance), sizes)


class Policy(NamedTuple):
    """What the induction learns, with the dates on the first axis.

    Attributes:
        lattice: Where the tables are given.
        gain: The payoff less the value of holding on. Exercise where it is positive.
        premium: The value of holding on, less that of the control.
    """

    lattice: Lattice
    gain: Array
    premium: Array


def fit_policy(
    rule: AbstractRegression, contract: Contract, paths: State, starts: Array, *, controlled: bool
) -> Policy:
    """Step back from maturity over paths that begin at the spots `starts`.

    When `controlled`, the control's change up to each path's exercise is taken off its cash flow
    (Rasmussen 2005). That leaves the same conditional mean with a small part of the noise.
    """
    kind, strike, _, dates, _ = contract
    control = Control.of(contract) if controlled else None
    count, width, paid = dates.time.size, contract.spread, contract.paid
    # Otherwise the control is no function of the spot, and needs a table of its own.
    follows_spot = paths.paid is None and paths.rate is None
    kept = dates.carry - dates.interest
    steepest = jnp.exp(lax.cummax(kept, reverse=True) - kept)
    reach = jnp.minimum(6 * width + width**2 / 2, 8.0) + 0.05
    log_starts = jnp.log(starts)

    def step(residual: Array, now: tuple[Array, Timeline, State]) -> tuple[Array, Policy]:
        """`residual` is each path's cash flow less the control at its exercise, both as of today."""
        index, date, state = now
        growth, discount = jnp.exp(date.carry), state.discount(date.interest)
        spot = state.spot(starts, date.carry)
        log_spot = log_starts + state.log_growth(date.carry)
        if state.paid is not None:
            log_spot = state.log_spot(starts, date.carry)
        forward = growth * jnp.maximum(contract.spot - paid[index], 1e-3 * contract.spot)
        lattice = Lattice(
            None if state.variance is None else Axis.covering(state.variance, _VARIANCE_NODES),
            None if state.rate is None else Axis.covering(state.rate, _RATE_NODES),
            _spot_axis(contract, log_spot, forward, reach, rule.in_the_money),
        )
        spots, bundle = lattice.spot.nodes, lattice.bundle(state)
        position = lattice.spot.locate(log_spot, spot)
        inside = [*bundle, position.clipped()]

        # Pooling only the excess over a baseline keeps the slope within a cell from adding noise.
        now_pays = payoff(kind, spots, strike)
        if control is None:
            sizes = [position.size for position in inside]
            baseline, hedge = jnp.broadcast_to(now_pays, sizes), 0.0
            excess = residual / discount - payoff(kind, spot, strike)
        else:
            european = lattice.tabulate(control, index + 1, spots / growth + paid[index])
            baseline = european * jnp.exp(date.interest)
            hedge = interpolate(european, [*bundle, position])
            excess = residual / discount
            if not follows_spot:
                centre = jnp.log(contract.spot)
                levels = _clipped_axis(
                    log_starts + state.log_return, centre - reach, centre + reach
                )
                own = levels.locate(
                    log_starts + state.log_return, starts * jnp.exp(state.log_return)
                )
                near = hedge * jnp.exp(date.interest)
                hedge = interpolate(
                    lattice.tabulate(control, index + 1, levels.nodes), [*bundle, own]
                )
                excess = excess + hedge / discount - near

        counts, sums = pool(excess, inside)
        if rule.in_the_money:
            # Paths out of the money have piled up on the node at the strike.
            edge = jnp.arange(spots.size) == jnp.where(kind > 0, 0, spots.size - 1)
            counts, sums = jnp.where(edge, 0.0, counts), jnp.where(edge, 0.0, sums)
        counts = counts + _PRIOR
        is_convex = (kind > 0) | (growth * (paid[-1] - paid[index]) * jnp.exp(3 * width) < spots[0])

        def regress(values: Array, counts: Array) -> Array:
            seen = Observations(
                spots / strike, values / strike, counts, kind, steepest[index], is_convex
            )
            return strike * rule.fitted(seen)

        values = baseline + sums / counts
        holding = lax.map(
            lambda pair: regress(*pair),
            (values.reshape(-1, spots.size), counts.reshape(-1, spots.size)),
        ).reshape(values.shape)
        if control is not None and follows_spot:
            holding = jnp.maximum(holding, baseline)
        gain = jnp.minimum(kind * (spots - strike) - holding, now_pays)
        gain = jnp.where(date.observed, gain, -strike)

        # Exercise sets in over a thin band, so that no path's decision jumps with an input.
        share = jnp.clip(interpolate(gain, inside) / (2e-5 * width * strike), 0.0, 1.0)
        exercised = discount * payoff(kind, spot, strike) - hedge
        return residual + share * (exercised - residual), Policy(lattice, gain, holding - baseline)

    last = pick(paths, count - 1)
    residual = last.discount(dates.interest[-1]) * payoff(
        kind, last.spot(starts, dates.carry[-1]), strike
    )
    if control is not None:
        residual = residual - control.value(count, starts * jnp.exp(last.log_return), last.variance)

    def back(residual: Array, index: Array) -> tuple[Array, Policy]:
        return step(residual, (index, pick(dates, index), pick(paths, index)))

    return lax.scan(back, residual, jnp.arange(count - 1), reverse=True)[1]


def _spot_axis(
    contract: Contract, log_spot: Array, forward: Array, reach: Array, in_the_money: bool
) -> Axis:
    """An axis over the paths, but for far outliers, and up to the strike if `in_the_money`."""
    centre, log_strike = jnp.log(forward), jnp.log(contract.strike)
    low = jnp.maximum(log_spot.min(), jnp.minimum(centre, log_strike) - reach) - 0.005
    high = jnp.minimum(log_spot.max(), jnp.maximum(centre, log_strike) + reach) + 0.005
    if in_the_money:
        low = jnp.where(contract.kind > 0, jnp.maximum(low, log_strike), low)
        high = jnp.where(contract.kind > 0, high, jnp.minimum(high, log_strike))
    return Axis.logarithmic(
        jnp.where(contract.kind > 0, low, jnp.minimum(low, high - 0.01)),
        jnp.where(contract.kind > 0, jnp.maximum(high, low + 0.01), high),
    )


def _clipped_axis(logs: Array, least: Array, most: Array) -> Axis:
    low, high = jnp.clip(logs.min(), least, most), jnp.clip(logs.max(), least, most)
    return Axis.logarithmic(low - 0.005, high + 0.005, 256)


def best_fixed_date(contract: Contract, paths: State, starts: Array) -> Array:
    """The index of the date on which the payoff is worth most on average."""
    kind, strike, _, dates, _ = contract
    spots = paths.spot(starts, dates.carry[:, None])
    worth = (paths.discount(dates.interest[:, None]) * payoff(kind, spots, strike)).mean(axis=-1)
    # Of equals the last is taken, which is the best where no path ends in the money.
    return dates.time.size - 1 - jnp.argmax(jnp.where(dates.observed, worth, -1.0)[::-1])


def stopping_dates(policy: Policy, contract: Contract, paths: State) -> Array:
    """The index of the date on which each path is exercised, or else expires."""
    contract, paths = lax.stop_gradient((contract, paths))
    last = contract.dates.time.size - 1
    log_strike = jnp.log(contract.strike)

    def back(stop: Array, now: tuple[Array, Policy]) -> tuple[Array, None]:
        index, (lattice, gain, _) = now
        state = pick(paths, index)
        log_spot = state.log_spot(contract.spot, contract.dates.carry[index])
        pays = contract.kind * (log_spot - log_strike) > 0
        return jnp.where(pays & (lattice.read(gain, state, log_spot) > 0), index, stop), None

    stop = jnp.full(paths.log_return.shape[-1], last, jnp.int32)
    return lax.scan(back, stop, (jnp.arange(last, dtype=jnp.int32), policy), reverse=True)[0]


def at_dates(paths: State, index: Array) -> State:
    """Each path's state on a date of its own."""
    return jax.tree.map(
        lambda x: jnp.take_along_axis(x, index[None], 0, mode="promise_in_bounds")[0], paths
    )
