"""Carr and Wu's finite-moment log-stable model, with a Brownian part."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxprice.fields import Parameter
from jaxprice.models.base import AbstractLevyModel


class FMLS(AbstractLevyModel):
    """Stable increments that only jump down, plus an independent diffusion.

    At `alpha` = 2 it is Black-Scholes with variance 2 `scale`^2 + `vol`^2.

    Attributes:
        scale: The scale of the stable part after one year.
        alpha: The tail index, above 1 and at most 2. Lower means heavier crashes.
        vol: The volatility of the diffusion.
    """

    scale: Array = eqx.field(converter=Parameter(low=0.0, bounds=(1e-3, 3.0), starts=(0.05, 0.3)))
    alpha: Array = eqx.field(
        converter=Parameter(low=1.0, high=2.0, open_low=True, bounds=(1.05, 2.0), starts=(1.3, 1.9))
    )
    vol: Array = eqx.field(
        default=0.0, converter=Parameter(low=0.0, bounds=(0.0, 5.0), starts=(0.05, 0.3))
    )

    def exponent(self, u: Array) -> Array:
        weight = self.scale**self.alpha / jnp.cos(jnp.pi * self.alpha / 2)
        z = 1j * u
        # z - z^alpha, without the cancellation near alpha = 1 or the logarithm of zero.
        stable = -z * jnp.expm1((self.alpha - 1) * jnp.log(jnp.where(z == 0, 1.0, z)))
        return weight * stable - 0.5 * (self.vol * u) ** 2
