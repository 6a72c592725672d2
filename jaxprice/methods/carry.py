"""What early exercise earns: a put's holder gains the rate and gives up the yield."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprice.contracts import American, Vanilla
from jaxprice.market import Curve, Market


def earned_and_lost(kind: Array, market: Market, time: Array) -> tuple[Array, Array]:
    """The forward rates that exercise earns and gives up, in the moment up to `time`."""
    rate, dividend_yield = (
        jax.jvp(integral, (time,), (jnp.ones_like(time),))[1]
        for integral in (market.rate_integral, market.yield_integral)
    )
    return jnp.where(kind > 0, dividend_yield, rate), jnp.where(kind > 0, rate, dividend_yield)


def just_after(time: Array) -> Array:
    """A time that lies beyond any point of a curve at `time`."""
    return time + 16 * jnp.finfo(time.dtype).eps * (1 + time)


def carry_turns(option: Vanilla, market: Market) -> Array:
    """The points of the curves at which exercise may begin to pay, and -1 for the other points.

    The best moment to exercise can be exactly such a point. The shape is (n, B).
    """
    curves = _curve_times(market)
    if not curves or not isinstance(option, American):
        return option.maturity[None][:0]
    times = jnp.concatenate(curves)
    fixed_market, fixed = lax.stop_gradient((market, times))

    def net(time: Array) -> Array:
        """What exercise earns deepest in the money, and at the money."""
        earned, lost = earned_and_lost(option.kind, fixed_market, time)
        return jnp.stack([earned, earned - lost])

    before, after = net(fixed), net(just_after(fixed))
    turns = (before.min(0) < 0) & (after.max(0) > 0) & ((after - before).max(0) > 1e-6)
    return jnp.where(turns, times, -1.0)


def steepest_drift(market: Market, start: Array, end: Array) -> Array:
    """The widest gap between the forward rate and the forward yield from `start` to `end`."""
    times = jnp.concatenate([start[None], *_curve_times(market)])
    times = just_after(jnp.where((times > start) & (times < end), times, start))
    rate, dividend_yield = earned_and_lost(-jnp.ones_like(start), market, times)
    return jnp.abs(rate - dividend_yield).max(0)


def _curve_times(market: Market) -> list[Array]:
    return [x.times.T for x in (market.rate, market.dividend_yield) if isinstance(x, Curve)]
