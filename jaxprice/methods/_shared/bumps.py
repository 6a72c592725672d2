"""How far to move an input for a difference of first derivatives.

A wide difference is biased and a narrow one noisy. The constants are empirical: they are those with
which `python -m benchmarks.derivatives` and docs/methods/monte-carlo.md measure their errors.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprice.contracts import Option
from jaxprice.fields import Leaf
from jaxprice.market import Market
from jaxprice.methods._shared.withholding import LEVELS, Direction
from jaxprice.models import AbstractModel

# The move in the spot or strike, as a share of the log spot's standard deviation.
LEVEL_STEP = 0.1
# The move in any other input, as a share of its size.
_STEP = 0.08
_LEAST_SIZE, _LEAST_RATE = 0.02, 0.002
_LEAST_STD_DEV = 1e-4

_OPTION_DATES = ("maturity", "dates", "fixings")


class Steps(NamedTuple):
    """The moves that a method sets: a share of a spot or a strike, and the most for any rate."""

    level: Array | None = None
    rate: Array | float = jnp.inf


def log_std_dev(model: AbstractModel, time: Array) -> Array:
    """The standard deviation of the normal X with the same E[exp(X / 2)], which always exists."""
    half_moment = model.log_characteristic(jnp.asarray(-0.5j), time).real
    return lax.stop_gradient(jnp.sqrt(jnp.maximum(-8 * half_moment, _LEAST_STD_DEV**2)))


def longest_rate_step(option: Option, market: Market, model: AbstractModel) -> Array:
    """A move in the rate or the yield that shifts the exercise boundary only a little.

    Exercise breaks even at a spot of K r / q. Where that is within reach, it should move by no more
    than a fifth of a standard deviation.
    """
    maturity = option.maturity
    rate, paid_out = market.rate_integral(maturity), market.yield_integral(maturity)
    std_dev = log_std_dev(model, maturity)
    out_of_reach = jnp.where(rate * paid_out > 0, jnp.abs(jnp.log(rate / paid_out)), jnp.inf)
    share = jnp.minimum(2.5 * std_dev + jnp.maximum(out_of_reach - 5 * std_dev, 0.0), 1.0)
    size = jnp.maximum(jnp.abs(rate), jnp.abs(paid_out)) / maturity
    return _STEP * jnp.maximum(share * size, _LEAST_RATE)


def is_date(leaf: Leaf) -> bool:
    """Whether the field holds times in years."""
    return leaf.name in _OPTION_DATES or leaf.name.endswith(".times")


def bumped(found: list[Leaf], direction: Direction, limits: Steps) -> tuple[list[Array], Array]:
    """The inputs a step ahead along `direction`, a step behind, half of each, and unmoved.

    The five lie on a new first axis, as do the multiples of `direction` that lead to them.
    """
    ahead, behind = (_longest_step(found, direction, sign, limits) for sign in (1, -1))
    steps = jnp.stack([ahead, -behind, ahead / 2, -behind / 2, jnp.zeros_like(ahead)])
    points = [
        jnp.stack([leaf.value] * len(steps))
        if t is None
        else leaf.value + t * (steps[..., None] if leaf.is_schedule else steps)
        for leaf, t in zip(found, direction, strict=True)
    ]
    return points, steps


def _longest_step(found: list[Leaf], direction: Direction, sign: int, limits: Steps) -> Array:
    """The multiple of a direction that moves no field too far, or out of its range."""
    longest = jnp.asarray(jnp.inf)
    for leaf, change in zip(found, direction, strict=True):
        if change is None:
            continue
        name, value, declared = leaf
        rises = sign * change > 0
        room = jnp.where(rises, declared.high - value, value - declared.low)
        if name in LEVELS:
            assert limits.level is not None
            allowed = limits.level * value
        elif is_date(leaf):
            to_event, room = _distances(leaf, rises, found)
            allowed = _STEP * to_event
        else:
            size = jnp.minimum(jnp.abs(value), value - declared.low)
            allowed = _STEP * jnp.maximum(size, _LEAST_SIZE)
            if name.partition(".")[0] in ("rate", "dividend_yield"):
                most = jnp.asarray(limits.rate)
                allowed = jnp.minimum(allowed, most[..., None] if leaf.is_schedule else most)
        step = jnp.where(change == 0, jnp.inf, jnp.minimum(allowed, room / 2) / jnp.abs(change))
        longest = jnp.minimum(longest, step.min(-1, initial=jnp.inf) if leaf.is_schedule else step)
    return lax.stop_gradient(jnp.where(jnp.isfinite(longest), longest, 1.0))


def _distances(moved: Leaf, rises: Array, found: list[Leaf]) -> tuple[Array, Array]:
    """From each of a field's dates to the nearest other event, and to the next date on its way.

    The price has a kink wherever two dates cross. Next to an event, which is today, a date of the
    option or a dividend in its life, it also varies like the square root of the distance.
    """

    def listed(leaf: Leaf, values: Array) -> Array:
        return values if leaf.is_schedule else values[..., None]

    by_name = {leaf.name: leaf for leaf in found}
    expiry = next(listed(x, x.value).max(-1) for x in found if x.name in _OPTION_DATES)
    own, rises = listed(moved, moved.value)[..., None], listed(moved, rises)[..., None]
    to_event = jnp.abs(own[..., 0])
    room = jnp.where(rises[..., 0] == (own[..., 0] > 0), jnp.inf, to_event)
    for leaf in filter(is_date, found):
        dates = listed(leaf, leaf.value)[..., None, :]
        counts = ~jnp.eye(dates.shape[-1], dtype=bool) if leaf is moved else True
        is_event = leaf.name in _OPTION_DATES
        if leaf.name == "dividends.times":
            drops = by_name.get("dividends.amounts") or by_name["dividends.fractions"]
            counts &= drops.value[..., None, :] > 0
            is_event = dates <= expiry[..., None, None]
        gaps = jnp.where(counts, jnp.abs(dates - own), jnp.inf)
        to_event = jnp.minimum(to_event, gaps.min(-1, where=is_event, initial=jnp.inf))
        # A date on a curve's point has the forward rate that comes before it.
        room = jnp.minimum(room, gaps.min(-1, where=(dates >= own) == rises, initial=jnp.inf))
    return (to_event, room) if moved.is_schedule else (to_event[..., 0], room[..., 0])
