"""The right-hand side of the grid's equation, by three-point differences on the two axes.

In the variables of equation (2), and with tau the time to expiry, Heston's equation (1) becomes

    u_tau = v X^2 u_XX / 2 + mu X u_X + rho xi v X u_Xv + xi^2 v u_vv / 2 + kappa (theta - v) u_v.

The grid is sheared to weaken the mixed term. Its lines are those of constant

    Y = X exp(-s (v - v0)),                                                        (3)

where s is `shear` and log Y is `logs`. With c = rho - s xi (`correlation`), u_tau = A u and

    A = A0 + A1 + A2,                                                              (4)
    A0 u = c xi v Y u_Yv                                    `variance_slope` of `spot_slope`
    A1 u = v (1 + c^2 - rho^2) Y^2 u_YY / 2 + b Y u_Y       `spot`
    A2 u = xi^2 v u_vv / 2 + kappa (theta - v) u_v          `variance`

The drift b (`spot_drift`) is set so that A X = mu X holds on the grid itself. Values have the axes
(spot, variance, channel, P, B).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprice.methods.finite_difference.two_factor.scales import Scales
from jaxprice.models import AbstractStochasticVolModel

# Beyond this dispersion the variance spends nearly all its time at zero.
_STUCK_AT_ZERO = 600.0
_MANY_STEPS = 40


class Stencil(NamedTuple):
    """The weights of the differences from a node to the one below and the one above."""

    below: Array
    above: Array

    def __call__(self, below: Array, here: Array, above: Array) -> Array:
        return self.below * (below - here) + self.above * (above - here)


class Operator(NamedTuple):
    """The generator A of equation (4).

    Attributes:
        spot: A1, the part along the spot, with the jumps that end next door.
        variance: A2, the part along the variance.
        spot_slope: One factor of the mixed derivative in A0.
        variance_slope: The other, with the covariance.
        long_jumps: The other jumps, which join A0, as matrices (P, B, to, from), or `None`.
    """

    spot: Stencil
    variance: Stencil
    spot_slope: Stencil
    variance_slope: Stencil
    long_jumps: Array | None = None

    def parts(self, bordered: Array) -> tuple[Array, Array]:
        """(A1 + A2) u, along the axes, and A0 u, across them, for values u with a border."""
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
    """Y^2 u'' / 2 and Y u' on the nodes Y = exp(`logs`), exact for u = 1, Y and log Y.

    Beyond the first node u is linear, and beyond the last it is constant.
    """
    gaps = jnp.diff(logs, axis=0)
    back, ahead = gaps[:-1], gaps[1:]
    curved_back, curved_ahead = back * _exp_remainder(-back), ahead * _exp_remainder(ahead)
    span = curved_back + curved_ahead
    zero = jnp.zeros_like(logs[:1])

    def with_ends(below: Array, above: Array, first: Array) -> Stencil:
        return Stencil(jnp.concatenate([zero, below, zero]), jnp.concatenate([first, above, zero]))

    return (
        with_ends(
            (1 + curved_ahead) / (2 * back * span), (1 - curved_back) / (2 * ahead * span), zero
        ),
        with_ends(
            -curved_ahead / (back * span), curved_back / (ahead * span), 1 / jnp.expm1(gaps[:1])
        ),
    )


def shear_of(
    model: AbstractStochasticVolModel, scales: Scales, maturity: Array, steps: int
) -> Array:
    """The shear s of equation (3): how far a grid line moves in log spot per unit of variance.

    A shear of rho / xi would remove the mixed derivative, and with it most of the error at a high
    correlation. Half of that keeps diffusion along both axes, and it fades out where the variance
    moves less by its diffusion than by its drift. With many `steps` in the variance a kink that
    crosses the grid's lines is still resolved, so the shear is larger and fades out later.

    The weights are empirical. `python -m benchmarks.sweep --only two_factor_grid` is their check.
    """
    share, restraint = 0.5, 4 * scales.variance / maturity + 16 * scales.variance**2
    if steps >= _MANY_STEPS:
        # A call's values would grow unstably along the lines if the spot rose with a wild variance.
        share += 0.2 * model.rho**4 / (1 + jnp.maximum(model.rho, 0.0) * scales.dispersion / 200)
        restraint /= 12
    return share * model.rho * model.xi / (model.xi**2 + restraint + model.v0**2)


def heston_operator(
    logs: Array,
    variances: Array,
    model: AbstractStochasticVolModel,
    drift: Array,
    scales: Scales,
    shear: Array,
) -> Operator:
    """Equation (4) on the nodes `logs`, (spot, P, B), and `variances`, (variance, B)."""
    gaps = jnp.diff(variances, axis=0)
    back, ahead, inner = gaps[:-1], gaps[1:], variances[1:-1]
    zero = jnp.zeros_like(variances[:1])

    def column(middle: Array, first: Array = zero, last: Array = zero) -> Array:
        return jnp.concatenate([first, middle, last])[:, None, None]

    # u_v has the weights `down` and `up`. Prices grow like the volatility, so each gap is adjusted
    # to make the differences exact for the root of the variance plus an empirical shift.
    shifted = inner + 0.7 * scales.variance
    adjusted_back, adjusted_ahead = (
        4 * jnp.abs(gap) / (1 + jnp.sqrt(1 + gap / shifted)) ** 2 for gap in (-back, ahead)
    )
    span = adjusted_back + adjusted_ahead
    down, up = -adjusted_ahead / (back * span), adjusted_back / (ahead * span)

    # A2. At both ends only the drift towards theta acts, by a one-sided difference.
    reversion = model.kappa * (model.theta - variances)
    drift_term = Stencil(reversion[1:-1] * down, reversion[1:-1] * up)
    diffusion = model.xi**2 * inner / span
    diffusion = jnp.maximum(diffusion, _least_diffusion(variances, model, drift_term))
    along_variance = Stencil(
        column(diffusion / back + drift_term.below, last=-reversion[-1:] / gaps[-1:]),
        column(diffusion / ahead + drift_term.above, first=reversion[:1] / gaps[:1]),
    )

    # A0, which is c xi v d/dv of Y u_Y.
    correlation = model.rho - shear * model.xi
    covariance = correlation * model.xi * inner
    variance_slope = Stencil(column(covariance * down), column(covariance * up))

    # b = mu - (A2 X + A0 X) / X, from the growth of X to the variance's neighbouring nodes.
    growth_below = column(jnp.expm1(-shear * back), last=jnp.expm1(-shear * gaps[-1:]))
    growth_above = column(jnp.expm1(shear * ahead), first=jnp.expm1(shear * gaps[:1]))
    neighbours = growth_below, jnp.zeros_like(growth_below), growth_above
    spot_drift = drift - along_variance(*neighbours) - variance_slope(*neighbours)

    # A1. Where even the usual variance leaves central differences not monotone, more is added.
    second, first = (Stencil(*(x[:, None, None] for x in pair)) for pair in spot_stencils(logs))
    cell = jnp.abs(jnp.asarray(jnp.gradient(logs, axis=0)))[:, None, None]
    usual = scales.variance / (1 + (scales.dispersion / _STUCK_AT_ZERO) ** 4)
    spot_variance = (
        variances[:, None, None]
        + column(inner * (correlation**2 - model.rho**2))
        + jnp.maximum(jnp.abs(drift) * cell - jnp.maximum(usual, variances[:, None, None]), 0.0)
    )
    return Operator(
        spot=Stencil(
            *(spot_variance * a + spot_drift * b for a, b in zip(second, first, strict=True))
        ),
        variance=Stencil(*(weight[None] for weight in along_variance)),
        spot_slope=first,
        variance_slope=variance_slope,
    )


def _least_diffusion(variances: Array, model: AbstractStochasticVolModel, drift: Stencil) -> Array:
    """The least diffusion that keeps central differences of the `drift` stable as xi goes to 0.

    Between `v0` and `theta` it only stops a sawtooth from growing, which keeps the second order.
    Beyond them, where the variance then never goes, it makes the differences one-sided.
    """
    gaps = jnp.diff(variances, axis=0)
    back, ahead, inner = gaps[:-1], gaps[1:], variances[1:-1]
    low, high = jnp.minimum(model.v0, model.theta), jnp.maximum(model.v0, model.theta)
    beyond = jnp.clip(jnp.maximum((low - inner) / ahead, (inner - high) / back) - 1, 0.0, 1.0)
    one_sided = jnp.maximum(-drift.below * back, -drift.above * ahead)
    return jnp.maximum(beyond * one_sided, -(drift.below + drift.above) / (1 / back + 1 / ahead))


def _exp_remainder(x: Array) -> Array:
    """(exp(x) - 1 - x) / x^2, without cancellation."""
    series = (1 + x / 3 * (1 + x / 4 * (1 + x / 5 * (1 + x / 6 * (1 + x / 7))))) / 2
    return jnp.where(jnp.abs(x) < 0.05, series, (jnp.expm1(x) - x) / x**2)
