"""Three-point differences on the two axes.

Values have the axes (spot, variance, channel, P, B).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprice.methods.finite_difference.two_factor.frame import Spread
from jaxprice.models import AbstractStochasticVolModel

# Beyond this dispersion the variance spends nearly all its time at zero.
_STUCK_AT_ZERO = 600.0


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


def shear_of(model: AbstractStochasticVolModel, mean: Array, maturity: Array) -> Array:
    """How far the lines of the grid lean in log spot for each unit of variance.

    A lean of rho / xi would remove the mixed derivative, and with it most of the error at a high
    correlation. Half of that keeps diffusion along both axes, and it fades out where the
    variance is moved less by its noise than by its drift.
    """
    restraint = 4 * mean / maturity + 16 * mean**2 + model.v0**2
    return model.rho * model.xi / (model.xi**2 + restraint) / 2


def heston_operator(
    logs: Array,
    variances: Array,
    model: AbstractStochasticVolModel,
    drift: Array,
    spread: Spread,
    shear: Array,
) -> Operator:
    """The generator where log X = `logs`, (spot, P, B), + `shear` x `variances`, (variance, B)."""
    gaps = jnp.diff(variances, axis=0)
    back, ahead, inner = gaps[:-1], gaps[1:], variances[1:-1]
    # Prices grow like the volatility, so the differences are exact for a root of the variance.
    shifted = inner + 0.7 * spread.variance
    bend_back, bend_ahead = (
        4 * jnp.abs(gap) / (1 + jnp.sqrt(1 + gap / shifted)) ** 2 for gap in (-back, ahead)
    )
    span = bend_back + bend_ahead
    down, up = -bend_ahead / (back * span), bend_back / (ahead * span)
    pull = model.kappa * (model.theta - variances)
    least_noise = _steadying_noise(variances, model, Stencil(pull[1:-1] * down, pull[1:-1] * up))
    noise = jnp.maximum(model.xi**2 * inner / span, least_noise)
    correlation = model.rho - shear * model.xi
    covariance = correlation * model.xi * inner
    zero = jnp.zeros_like(variances[:1])

    def column(middle: Array, first: Array = zero, last: Array = zero) -> Array:
        return jnp.concatenate([first, middle, last])[:, None, None]

    # At both ends only the pull towards theta acts, by a one-sided difference.
    along_variance = Stencil(
        column(noise / back + pull[1:-1] * down, last=-pull[-1:] / gaps[-1:]),
        column(noise / ahead + pull[1:-1] * up, first=pull[:1] / gaps[:1]),
    )
    variance_slope = Stencil(column(covariance * down), column(covariance * up))

    # The drift is whatever makes the spot a martingale on the grid itself.
    growth_below = column(jnp.expm1(-shear * back), last=jnp.expm1(-shear * gaps[-1:]))
    growth_above = column(jnp.expm1(shear * ahead), first=jnp.expm1(shear * gaps[:1]))
    neighbours = growth_below, jnp.zeros_like(growth_below), growth_above
    flow = drift - along_variance(*neighbours) - variance_slope(*neighbours)
    diffusion, slope = (Stencil(*(x[:, None, None] for x in pair)) for pair in spot_stencils(logs))
    cell = jnp.abs(jnp.asarray(jnp.gradient(logs, axis=0)))[:, None, None]
    # Where even the usual variance cannot keep central differences monotone, add what is missing.
    usual = spread.variance / (1 + (spread.dispersion / _STUCK_AT_ZERO) ** 4)
    variance = (
        variances[:, None, None]
        + column(inner * (correlation**2 - model.rho**2))
        + jnp.maximum(jnp.abs(drift) * cell - jnp.maximum(usual, variances[:, None, None]), 0.0)
    )
    return Operator(
        spot=Stencil(*(variance * a + flow * b for a, b in zip(diffusion, slope, strict=True))),
        variance=Stencil(*(weight[None] for weight in along_variance)),
        spot_slope=slope,
        variance_slope=variance_slope,
    )


def _steadying_noise(variances: Array, model: AbstractStochasticVolModel, pull: Stencil) -> Array:
    """The least diffusion that keeps central differences of the `pull` stable as xi goes to 0.

    Between `v0` and `theta` it only stops a sawtooth from growing, which keeps the second order.
    Beyond them, where the variance then never goes, it makes the differences one-sided.
    """
    gaps = jnp.diff(variances, axis=0)
    back, ahead, inner = gaps[:-1], gaps[1:], variances[1:-1]
    low, high = jnp.minimum(model.v0, model.theta), jnp.maximum(model.v0, model.theta)
    beyond = jnp.clip(jnp.maximum((low - inner) / ahead, (inner - high) / back) - 1, 0.0, 1.0)
    one_sided = jnp.maximum(-pull.below * back, -pull.above * ahead)
    return jnp.maximum(beyond * one_sided, -(pull.below + pull.above) / (1 / back + 1 / ahead))


def _bend(x: Array) -> Array:
    """(exp(x) - 1 - x) / x^2, without cancellation."""
    series = (1 + x / 3 * (1 + x / 4 * (1 + x / 5 * (1 + x / 6 * (1 + x / 7))))) / 2
    return jnp.where(jnp.abs(x) < 0.05, series, (jnp.expm1(x) - x) / x**2)
