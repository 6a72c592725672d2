"""The dates at which the march stops, and the steps between them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprice.contracts import Bermudan, Vanilla
from jaxprice.market import Market

from ._tune import P

# Even the shortest stretch starts from a kink, which takes a few steps to smooth.
_FEWEST_STEPS = 3.0


class Stops(NamedTuple):
    """Dates from maturity back to today, on the first axis. The last is today.

    Attributes:
        time: Years from today.
        length: Years back to here from the previous stop, or from maturity.
        cash: A cash dividend, or 0.
        fraction: A proportional dividend, or 0.
        is_date: Whether a Bermudan option may be exercised here.
    """

    time: Array
    length: Array
    cash: Array
    fraction: Array
    is_date: Array


def stops_of(option: Vanilla, market: Market, watched: Array | None) -> tuple[Stops, Array]:
    """The stops, and the position among them of each `watched` time, (n, B).

    On one date the march meets a Bermudan exercise before a dividend, so that it sees the spot
    after the drop.
    """
    maturity = option.maturity
    dividends = market.dividend_schedule(maturity)
    none = maturity[:, None][:, :0]
    dates = option.dates if isinstance(option, Bermudan) else none
    watched = none if watched is None else watched
    today = jnp.zeros_like(maturity)[:, None]

    def column(*parts: Array | float) -> Array:
        pairs = zip(parts, (watched, dates, dividends.times, today), strict=True)
        return jnp.concatenate([jnp.broadcast_to(x, like.shape) for x, like in pairs], axis=-1).T

    time = column(watched, dates, dividends.times, today)
    # Exercise today is left to the reading, which puts its kink exactly where it is.
    is_date = column(0.0, dates > 0, 0.0, 0.0) > 0
    cash, fraction = (column(0.0, 0.0, x, 0.0) for x in (dividends.cash, dividends.fractions))
    order = jnp.argsort(-time, axis=0, stable=True)
    time, cash, fraction, is_date = jax.tree.map(
        lambda x: jnp.take_along_axis(x, order, 0), (time, cash, fraction, is_date)
    )
    length = jnp.concatenate([maturity[None], time[:-1]]) - time
    repeated = jnp.concatenate([jnp.ones_like(is_date[:1]), is_date[:-1]]) & (length == 0)
    positions = jnp.argsort(order, axis=0)[: watched.shape[-1]]
    return Stops(time, length, cash, fraction, is_date & ~repeated), positions


def step_counts(lengths: Array, total: int | None, per_maturity: Array) -> Array:
    """How many steps each stretch takes. A fraction of a step keeps the price continuous.

    A given `total` is shared out, with at least one step each. Otherwise an unbroken maturity takes
    `per_maturity` steps, and each stretch a share by the root of its length.
    """
    lengths = lax.stop_gradient(lengths)
    roots = jnp.sqrt(lengths / lengths.sum(0))
    if total is None:
        counts = jnp.maximum(lax.stop_gradient(per_maturity) * roots, _FEWEST_STEPS)
    else:
        counts = jnp.maximum(total * roots / roots.sum(0), 1.0)
    return jnp.where(lengths > 0, counts, 0.0)


def progress(step: Array, count: Array) -> Array:
    """The share of a stretch that is done after `step` steps. Steps lengthen as a kink fades."""
    return jnp.where(step < count - 1e-3, (step / count) ** P["power"], 1.0)
