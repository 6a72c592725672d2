"""Rates that change with time: a zero curve, and the Cox-Ingersoll-Ross short rate."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxprice._dates import refuse_dates
from jaxprice._runtime.reverse.adjoints import transposing
from jaxprice.fields import Input, Number, Schedule, Times, replace
from jaxprice.numerics.special import expm1_ratio, log1p_ratio

_FAR_FUTURE = 1000.0


class Curve(Input):
    """Zero rates, linear in rate x time between the points and flat outside them.

    Attributes:
        times: Years to each point, strictly increasing along the last axis.
        zero_rates: Continuously compounded rates to those times.
    """

    times: Array = eqx.field(converter=Times(increasing=True))
    zero_rates: Array = eqx.field(converter=Schedule())

    def __check_init__(self) -> None:
        self._require_same_length("times", "zero_rates")

    def integral(self, time: Array) -> Array:
        """The zero rate to `time`, times `time`, which broadcasts with the leading axes."""
        refuse_dates("time", time)
        first, jumps = self.forward_rates()
        beyond = jnp.asarray(time)[..., None] - self.times
        total = first * time + jnp.where(beyond > 0, jumps * beyond, 0.0).sum(-1)
        if not transposing.value:
            return total
        # This form has the same derivatives, and its transpose touches two points and not all.
        local = self._interpolated(time, (beyond > 0).sum(-1))
        return lax.stop_gradient(total) + (local - lax.stop_gradient(local))

    def _interpolated(self, time: Array, passed: Array) -> Array:
        """`integral`, from the points on each side of a time that has `passed` so many."""
        points = jnp.arange(self.times.shape[-1])
        (start, early), (end, late) = (
            [
                jnp.where(points == at[..., None], x, 0.0).sum(-1)
                for x in (self.times, self.zero_rates)
            ]
            for at in (jnp.maximum(passed - 1, 0), jnp.minimum(passed, len(points) - 1))
        )
        is_inside = end > start
        forward = (late * end - early * start) / jnp.where(is_inside, end - start, 1.0)
        return jnp.where(is_inside, early * start + forward * (time - start), early * time)

    def forward_rates(self) -> tuple[Array, Array]:
        """The forward rate before the first point, and how much it rises at each point."""
        times, rates = jnp.broadcast_arrays(self.times, self.zero_rates)
        between = jnp.diff(rates * times) / jnp.diff(times)
        forwards = jnp.concatenate([rates[..., :1], between, rates[..., -1:]], axis=-1)
        return rates[..., 0], jnp.diff(forwards)

    def shifted(self, amount: Array) -> Self:
        """The curve moved in parallel."""
        return replace(self, zero_rates=self.zero_rates + amount)

    def after(self, elapsed: Array) -> Self:
        """The curve a moment later, each future day keeping its forward rate."""
        refuse_dates("elapsed", elapsed)
        times, rates = jnp.broadcast_arrays(self.times, self.zero_rates)
        # A far point keeps the forward rate beyond the last one from moving with its zero rate.
        times = jnp.concatenate([times, times[..., -1:] + _FAR_FUTURE], axis=-1)
        rates = jnp.concatenate([rates, rates[..., -1:]], axis=-1)
        future = times > 0
        short_rate = jnp.where(future[..., :1], rates[..., :1], rates[..., 1:2])
        times = jnp.where(future, times - elapsed, times)
        drift = elapsed * (rates - short_rate) / jnp.where(future, times, 1.0)
        return replace(self, times=times, zero_rates=rates + drift)


class CIR(Input):
    """The short rate dr = kappa (theta - r) dt + xi sqrt(r) dW.

    Attributes:
        r0: The short rate today.
        kappa: The speed of mean reversion.
        theta: The long-run rate.
        xi: The volatility of the rate.
        rho: The correlation with the spot's Brownian part.
    """

    r0: Array = eqx.field(converter=Number(low=0.0))
    kappa: Array = eqx.field(converter=Number(low=0.0))
    theta: Array = eqx.field(converter=Number(low=0.0))
    xi: Array = eqx.field(converter=Number(low=0.0))
    rho: Array = eqx.field(default=0.0, converter=Number(low=-1.0, high=1.0))

    def integral(self, time: Array) -> Array:
        """Minus the logarithm of the bond price, in a form that holds as xi or kappa go to 0."""
        refuse_dates("time", time)
        root = jnp.sqrt(self.kappa**2 + 2 * self.xi**2 + 1e-20)
        span = time * expm1_ratio(-root * time)
        bend = -(self.xi**2) * span / (self.kappa + root)
        level = 2 * self.kappa * self.theta / (self.kappa + root)
        return self.r0 * span / (1 + bend) + level * (time - span * log1p_ratio(bend))

    def shifted(self, amount: Array) -> Self:
        """The same dynamics from a moved short rate."""
        return replace(self, r0=self.r0 + amount)

    def after(self, elapsed: Array) -> Self:
        """The same dynamics, which hold no dates."""
        return self
