"""A model of your own: Kou's double-exponential jumps, priced and calibrated like any other.

The class declares its parameters and its characteristic exponent. Nothing in jaxprice names it.
"""

import equinox as eqx
import jax
import numpy as np

import jaxprice as jp


def parameter(bounds, starts, **valid):
    """A field with the range that is valid, the one to search and the one to start from."""
    return eqx.field(converter=jp.Parameter(low=0.0, bounds=bounds, starts=starts, **valid))


class Kou(jp.AbstractLevyModel):
    """A diffusion with jumps whose sizes, up and down, are exponential in the log spot."""

    vol: jax.Array = parameter(bounds=(0.01, 3.0), starts=(0.1, 0.4))
    jump_rate: jax.Array = parameter(bounds=(0.01, 30.0), starts=(0.3, 3.0))
    up_share: jax.Array = parameter(bounds=(0.01, 0.99), starts=(0.2, 0.6), high=1.0)
    # At a mean of 1 or more, jumps up would make the forward infinite.
    up_mean: jax.Array = parameter((0.005, 0.5), (0.03, 0.15), high=1.0, open_high=True)
    down_mean: jax.Array = parameter(bounds=(0.005, 1.0), starts=(0.05, 0.3))

    def exponent(self, u):
        up = self.up_share / (1 - 1j * u * self.up_mean)
        down = (1 - self.up_share) / (1 + 1j * u * self.down_mean)
        return -0.5 * (self.vol * u) ** 2 + self.jump_rate * (up + down - 1)


def main():
    jax.config.update("jax_enable_x64", True)
    market = jp.Market(spot=100.0, rate=0.05)
    truth = Kou(vol=0.16, jump_rate=1.0, up_share=0.4, up_mean=0.1, down_mean=0.2)
    puts = jp.American("put", np.linspace(70, 120, 11), np.array([[0.1], [0.25], [0.5], [1.0]]))
    prices = jp.price(puts, market, truth)
    print(f"The one-year American put at the money is worth {prices[3, 6]:.4f}.")

    fit = jp.calibrate(jp.Quotes(puts, prices), market, Kou)
    print(fit)
    return fit


if __name__ == "__main__":
    main()
