"""The capabilities that methods ask of a model."""

import abc
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxprice.fields import Noun, Parameter, replace
from jaxprice.models.heston_transform import heston_log_characteristic


class AbstractModel(Noun):
    """The law of X = log(spot / forward). Rates and dividends belong to the market."""

    @abc.abstractmethod
    def log_characteristic(self, u: Array, time: Array) -> Array:
        """log E[exp(i u X)] at `time`, for complex `u` with an imaginary part in [-1, 0]."""

    @abc.abstractmethod
    def with_vol_shifted(self, amount: Array) -> Self | None:
        """The model with its diffusion volatility moved, or `None` if it has none."""

    @property
    def constant_vol(self) -> Array | None:
        """The volatility if the spot is lognormal, and otherwise `None`."""
        return None


class AbstractLevyModel(AbstractModel):
    """A model with independent, stationary increments.

    Subclass it with your parameters as fields and an `exponent`. The subclass then has European,
    Bermudan and American prices, Greeks, simulation and calibration. Vega is with respect to a
    field named `vol`, and is NaN without one.
    """

    @abc.abstractmethod
    def exponent(self, u: Array) -> Array:
        """log E[exp(i u L)] after one year, for complex `u`. Any drift will do: it is replaced."""

    def log_characteristic(self, u: Array, time: Array) -> Array:
        return time * (self.exponent(u) - 1j * u * self.exponent(jnp.asarray(-1j)).real)

    def with_vol_shifted(self, amount: Array) -> Self | None:
        vol = getattr(self, "vol", None)
        return None if vol is None else replace(self, vol=vol + amount)


class AbstractStochasticVolModel(AbstractModel):
    """A spot with the variance dv = kappa (theta - v) dt + xi sqrt(v) dW, and perhaps jumps."""

    v0: Array = eqx.field(converter=Parameter(low=0.0, bounds=(1e-4, 9.0), starts=(0.02, 0.3)))
    kappa: Array = eqx.field(converter=Parameter(low=0.0, bounds=(0.01, 50.0), starts=(0.5, 10.0)))
    theta: Array = eqx.field(converter=Parameter(low=0.0, bounds=(1e-4, 9.0), starts=(0.02, 0.3)))
    xi: Array = eqx.field(converter=Parameter(low=0.0, bounds=(0.01, 10.0), starts=(0.3, 3.0)))
    rho: Array = eqx.field(
        converter=Parameter(low=-1.0, high=1.0, bounds=(-0.999, 0.999), starts=(-0.8, 0.0))
    )

    @property
    def jumps(self) -> AbstractLevyModel | None:
        """The independent jumps added to the log spot, as a model of their own."""
        return None

    def log_characteristic(self, u: Array, time: Array) -> Array:
        diffusion = heston_log_characteristic(
            u, time, self.v0, self.kappa, self.theta, self.xi, self.rho
        )
        jumps = self.jumps
        return diffusion if jumps is None else diffusion + jumps.log_characteristic(u, time)

    def with_vol_shifted(self, amount: Array) -> Self:
        return replace(self, v0=self.v0 + amount * (2 * jnp.sqrt(self.v0) + amount))
