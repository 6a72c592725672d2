"""Merton's jump diffusion."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxprice.fields import Parameter
from jaxprice.models.base import AbstractLevyModel
from jaxprice.models.black_scholes import VOL

JUMP_RATE = Parameter(low=0.0, bounds=(1e-3, 50.0), starts=(0.1, 3.0))
JUMP_MEAN = Parameter(bounds=(-2.0, 1.0), starts=(-0.3, 0.05))
JUMP_VOL = Parameter(low=0.0, bounds=(1e-3, 2.0), starts=(0.05, 0.4))


class Merton(AbstractLevyModel):
    """A diffusion with lognormal jumps.

    Attributes:
        vol: The volatility of the diffusion.
        jump_rate: The expected number of jumps per year.
        jump_mean: The mean of the log jump.
        jump_vol: The standard deviation of the log jump.
    """

    vol: Array = eqx.field(converter=VOL)
    jump_rate: Array = eqx.field(converter=JUMP_RATE)
    jump_mean: Array = eqx.field(converter=JUMP_MEAN)
    jump_vol: Array = eqx.field(converter=JUMP_VOL)

    def exponent(self, u: Array) -> Array:
        jump = jnp.expm1(1j * u * self.jump_mean - 0.5 * (self.jump_vol * u) ** 2)
        return -0.5 * (self.vol * u) ** 2 + self.jump_rate * jump
