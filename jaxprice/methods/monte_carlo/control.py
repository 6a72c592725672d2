"""The European option as a control variate, in a form that is an exact martingale.

It is an option on the model's exp(X) alone, with the cash dividends carried into its strike and
the rate fixed at the bond's. So its mean is known whatever the dividends and the rate do. Outside
Black-Scholes, the payoff is replaced by a short Fourier series, each term of which is itself a
martingale: cutting the series short costs a little variance, and no bias.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprice.fields import replace
from jaxprice.methods._shared.black import black
from jaxprice.methods._shared.bumps import log_std_dev
from jaxprice.methods.monte_carlo.time_grid import TimeGrid
from jaxprice.models import AbstractModel, AbstractStochasticVolModel
from jaxprice.numerics.tangents import root_or_zero

# More terms would cost time and remove a little more variance. They cannot change the mean.
_TERMS = 80


class Contract(NamedTuple):
    """One contract of a tile, with its group's dates and model."""

    kind: Array
    strike: Array
    spot: Array
    dates: TimeGrid
    model: AbstractModel

    @property
    def std_dev(self) -> Array:
        """The `log_std_dev` at maturity."""
        return log_std_dev(self.model, self.dates.time[-1])

    @property
    def paid(self) -> Array:
        """The part of today's spot that pays the cash dividends up to each date, on average."""
        return jnp.cumsum(self.dates.cash * jnp.exp(-self.dates.carry))

    def per_unit_strike(self) -> "Contract":
        """The same contract, with the strike as the unit of money."""
        dates = self.dates._replace(cash=self.dates.cash / self.strike)
        return Contract(
            self.kind, jnp.ones_like(self.strike), self.spot / self.strike, dates, self.model
        )


class _Series(NamedTuple):
    """Term j's mean on a date is amplitude exp(exposure variance + i j frequency moneyness)."""

    frequency: Array
    amplitude: Array
    exposure: Array | None


class Control(NamedTuple):
    """A European option's value on each date, in today's money. Index 0 is today."""

    kind: Array
    strike: Array
    growth: Array
    discount: Array
    total_vol: Array | None
    series: _Series | None

    @staticmethod
    def of(contract: Contract) -> "Control":
        """The control for a contract."""
        kind, strike, spot, dates, model = contract
        growth, discount = jnp.exp(dates.carry[-1]), jnp.exp(-dates.interest[-1])
        strike = strike + growth * contract.paid[-1]
        remaining = dates.time[-1] - jnp.pad(dates.time, (1, 0))
        if model.constant_vol is not None:
            total_vol = model.constant_vol * root_or_zero(remaining)
            return Control(kind, strike, growth, discount, total_vol, None)
        std_dev = contract.std_dev
        reach = jnp.abs(jnp.log(spot * growth / strike)) + 7 * std_dev + std_dev**2 / 2
        series = _series(model, remaining, lax.stop_gradient(reach))
        return Control(kind, strike, growth, discount, None, series)

    def value(self, index: Array | int, level: Array, variance: Array | None) -> Array:
        """The value on date `index`, where `level` is today's spot times exp(X)."""
        forward = level * self.growth
        if self.series is None:
            assert self.total_vol is not None
            return self.discount * black(self.kind, forward, self.strike, self.total_vol[index])
        frequency, amplitudes, exposures = self.series
        moneyness = jnp.log(jnp.maximum(forward / self.strike, 1e-30))
        rotation = jnp.exp(1j * frequency * moneyness)

        def horner(total: Array, term: tuple[Array, Array | None]) -> tuple[Array, None]:
            amplitude, exposure = term
            if exposure is None or variance is None:
                return total * rotation + amplitude[index], None
            return total * rotation + amplitude[index] * jnp.exp(exposure[index] * variance), None

        start = jnp.zeros_like(rotation if variance is None else rotation * variance)
        total = lax.scan(horner, start, (amplitudes, exposures), reverse=True)[0]
        lesser = self.strike * jnp.exp(moneyness / 3) * total.real
        return self.discount * (jnp.where(self.kind > 0, forward, self.strike) - lesser)


def _series(model: AbstractModel, remaining: Array, reach: Array) -> _Series:
    """min(e^x, 1), as e^(x/3) times a Fourier series whose period is from -reach to 2 reach."""
    order = jnp.arange(float(_TERMS))[:, None]
    frequency = 2 * jnp.pi / (3 * reach)
    power = 1 / 3 + 1j * frequency * order
    weight = 2 * (1 - jnp.exp((power - 1) * reach)) / (3 * reach * power * (1 - power))
    # The taper keeps the ripples near the strike.
    weight = weight * jnp.where(order == 0, 0.5, jnp.exp(-6 * (order / _TERMS) ** 8))
    if not isinstance(model, AbstractStochasticVolModel):
        amplitude = weight * jnp.exp(model.log_characteristic(-1j * power, remaining))
        return _Series(frequency, amplitude, None)
    # The logarithm is affine in the variance.
    at_0_and_1 = replace(model, v0=jnp.arange(2.0)[:, None, None])
    level, with_variance = at_0_and_1.log_characteristic(-1j * power, remaining)
    return _Series(frequency, weight * jnp.exp(level), with_variance - level)
