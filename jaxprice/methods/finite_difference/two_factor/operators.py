"""Three-point differences on the two axes.

Values have the axes (spot, variance, channel, P, B).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprice.models import AbstractStochasticVolModel


class Stencil(NamedTuple):
    """The weights of the differences from a node to the one below and the one above."""

    below: Array
    above: Array

    def __call__(self, below: Array, here: Array, above: Array) -> Array:
        return self.below * (below - here) + self.above * (above - here)


class Operator(NamedTuple):
    """The model's generator.

    Attributes:
        spot: The part along the spot, with the jumps that end next door.
        variance: The part along the variance.
        spot_slope: One factor of the mixed derivative.
        variance_slope: The other, with the covariance.
        long_jumps: The other jumps, as matrices (P, B, to, from), or `None`.
    """

    spot: Stencil
    variance: Stencil
    spot_slope: Stencil
    variance_slope: Stencil
    long_jumps: Array | None = None

    def parts(self, bordered: Array) -> tuple[Array, Array]:
        """The part along the axes and the part across them, of values with a border."""
        below, here, above = (
            [rows[:, :-2], rows[:, 1:-1], rows[:, 2:]]
            for rows in (bordered[:-2], bordered[1:-1], bordered[2:])
        )
        along = self.spot(below[1], here[1], above[1]) + self.variance(*here)
        across = self.variance_slope(*map(self.spot_slope, below, here, above))
        if self.long_jumps is not None:
            across += jnp.einsum("pbik,kvcpb->ivcpb", self.long_jumps, here[1], precision="highest")
        return along, across


def spot_stencils(logs: Array) -> tuple[Stencil, Stencil]:
    """X^2 u'' / 2 and X u' on nodes exp(`logs`), exact for u = 1, X and log X.

    Beyond the first node u is linear, and beyond the last it is constant.
    """
    gaps = jnp.diff(logs, axis=0)
    back, ahead = gaps[:-1], gaps[1:]
    bend_back, bend_ahead = back * _bend(-back), ahead * _bend(ahead)
    span = bend_back + bend_ahead
    zero = jnp.zeros_like(logs[:1])

    def with_ends(below: Array, above: Array, first: Array) -> Stencil:
        return Stencil(jnp.concatenate([zero, below, zero]), jnp.concatenate([first, above, zero]))

    return (
        with_ends((1 + bend_ahead) / (2 * back * span), (1 - bend_back) / (2 * ahead * span), zero),
        with_ends(-bend_ahead / (back * span), bend_back / (ahead * span), 1 / jnp.expm1(gaps[:1])),
    )


def heston_operator(
    logs: Array, variances: Array, model: AbstractStochasticVolModel, drift: Array, mean: Array
) -> Operator:
    """The generator on nodes `logs`, (spot, P, B), and `variances`, (variance, B)."""
    diffusion, slope = spot_stencils(logs)
    # Where even the mean variance cannot keep central differences monotone, add what is missing.
    cell = jnp.abs(jnp.gradient(logs, axis=0))
    missing = jnp.maximum(jnp.abs(drift) * cell - mean, 0.0)
    total = variances[:, None, None] + missing[:, None, None]
    along_spot = Stencil(
        *(
            total * second[:, None, None] + (drift * first)[:, None, None]
            for second, first in zip(diffusion, slope, strict=True)
        )
    )

    gaps = jnp.diff(variances, axis=0)
    back, ahead, inner = gaps[:-1], gaps[1:], variances[1:-1]
    span, zero = back + ahead, jnp.zeros_like(variances[:1])
    pull = model.kappa * (model.theta - variances)
    down, up = -ahead / (back * span), back / (ahead * span)
    spread, mixing = model.xi**2 * inner / span, model.rho * model.xi * inner

    def column(first: Array, middle: Array, last: Array) -> Array:
        return jnp.concatenate([first, middle, last])[None, :, None, None]

    # At both ends only the pull towards theta acts, by a one-sided difference.
    along_variance = Stencil(
        column(zero, spread / back + pull[1:-1] * down, jnp.maximum(-pull[-1:], 0.0) / gaps[-1:]),
        column(pull[:1] / gaps[:1], spread / ahead + pull[1:-1] * up, zero),
    )
    return Operator(
        along_spot,
        along_variance,
        Stencil(*(weight[:, None, None] for weight in slope)),
        Stencil(column(zero, mixing * down, zero), column(zero, mixing * up, zero)),
    )


def _bend(x: Array) -> Array:
    """(exp(x) - 1 - x) / x^2, without cancellation."""
    series = (1 + x / 3 * (1 + x / 4 * (1 + x / 5 * (1 + x / 6 * (1 + x / 7))))) / 2
    return jnp.where(jnp.abs(x) < 0.05, series, (jnp.expm1(x) - x) / x**2)
