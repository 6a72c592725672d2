"""The dates on which paths are observed: exercise dates, fixings and dividends, in order."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.contracts import American, Asian, Bermudan, Option
from jaxprice.market import Market


class Timeline(NamedTuple):
    """Dates on the first axis, and a tile's groups on the second. A drop ends its date's step.

    Attributes:
        time: Years from today.
        span: Years from the date before, which may be 0.
        interest: Minus the logarithm of the discount factor.
        carry: The logarithm of the forward over the spot, leaving out cash dividends.
        cash: The cash dividend paid on the date.
        observed: Whether the date is one of the option's, rather than only a dividend's.
        slot: The date's position among those that are reported.
    """

    time: Array
    span: Array
    interest: Array
    carry: Array
    cash: Array
    observed: Array
    slot: Array


def timeline(market: Market, dates: Array, *, at_dividends: bool = False) -> Timeline:
    """Merge `dates`, of shape (B, n), with the dividends. A date on a drop comes after it.

    With `at_dividends`, the moments before and after each drop are observed too, and share a
    slot behind those of `dates`.
    """
    dividends = market.dividend_schedule(dates.max(axis=-1))
    count, payments = dates.shape[-1], dividends.times.shape[-1]
    slots = count + np.arange(payments, dtype=np.int32)
    parts = [
        (
            dividends.times,
            dividends.cash,
            dividends.fractions,
            dividends.counts & at_dividends,
            slots,
        ),
        (dates, 0.0, 0.0, True, np.arange(count, dtype=np.int32)),
    ]
    if at_dividends:
        parts.insert(0, (dividends.times, 0.0, 0.0, dividends.counts, slots))
    columns = [
        jnp.concatenate(column, axis=-1).T
        for column in zip(*(jnp.broadcast_arrays(*part) for part in parts), strict=True)
    ]
    order = jnp.argsort(columns[0], axis=0, stable=True)
    time, cash, fraction, observed, slot = (jnp.take_along_axis(x, order, 0) for x in columns)
    interest = market.rate_integral(time)
    carry = interest - market.yield_integral(time)
    if market.has_dividends and not market.has_cash_dividends:
        carry = carry + jnp.cumsum(jnp.log1p(-fraction), axis=0)
    span = jnp.diff(time, axis=0, prepend=0.0)
    return Timeline(time, span, interest, carry, cash, observed, slot)


def option_timeline(option: Option, market: Market, steps: int, *, today: bool = False) -> Timeline:
    """The timeline of a tile of options. With `today`, an American option's starts at 0."""
    if isinstance(option, American):
        dates = _even_dates(market, option.maturity, steps)
        return timeline(market, dates if today else dates[:, 1:], at_dividends=True)
    if isinstance(option, Bermudan):
        return timeline(market, option.dates)
    if isinstance(option, Asian):
        return timeline(market, option.fixings)
    return timeline(market, option.maturity[:, None])


def _even_dates(market: Market, maturity: Array, steps: int) -> Array:
    """Evenly spaced dates from 0 to maturity, whose derivatives follow the dividends beside them.

    Otherwise a step that ends on a dividend would have a tiny length with a large derivative.
    """
    end = maturity[:, None]
    dates = end * (jnp.arange(steps + 1.0) / steps).at[-1].set(1.0)
    if not market.has_dividends:
        return dates
    anchors = jnp.concatenate([0 * end, market.dividend_schedule(maturity).times, end], axis=-1)
    fixed_dates, fixed_anchors = lax.stop_gradient((dates, anchors))
    following = fixed_dates + jax.vmap(jnp.interp)(
        fixed_dates, fixed_anchors, anchors - fixed_anchors
    )
    return following.at[:, -1].set(maturity)
