"""Three-point differences on the two axes, and the implicit solves along them.

Values have the axes (spot, variance, channel, P, B).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprice.models import AbstractStochasticVolModel


class Stencil(NamedTuple):
    """The weights of the differences from a node to the one below and the one above."""

    below: Array
    above: Array

    def __call__(self, values: Array, axis: int) -> Array:
        return self.below * (_shifted(values, axis, 1) - values) + self.above * (
            _shifted(values, axis, -1) - values
        )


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

    def along_axes(self, values: Array) -> Array:
        """The part that a step treats implicitly."""
        return self.spot(values, 0) + self.variance(values, 1)

    def across_axes(self, values: Array) -> Array:
        """The part that a step treats explicitly."""
        mixed = self.variance_slope(self.spot_slope(values, 0), 1)
        if self.long_jumps is None:
            return mixed
        return mixed + jnp.einsum("pbik,kvcpb->ivcpb", self.long_jumps, values, precision="highest")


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


def implicit_solver(stencil: Stencil, step: Array, axis: int) -> Callable[[Array], Array]:
    """The inverse of 1 - step x stencil along `axis`, by the Thomas algorithm."""
    below, above = (jnp.moveaxis(weight, axis, 0) for weight in stencil)

    def solve(right: Array) -> Array:
        def eliminate(last: tuple[Array, Array], row: tuple[Array, ...]) -> tuple:
            below, above, right = step * row[0], step * row[1], row[2]
            inverse = 1 / (1 + below + above * (1 - last[0]))
            new = below * inverse, (right + above * last[1]) * inverse
            return new, new

        def substitute(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            value = row[1] + row[0] * last
            return value, value

        right = jnp.moveaxis(right, axis, 0)
        start = jnp.zeros_like(step * below[0]), jnp.zeros_like(right[0])
        _, rows = lax.scan(eliminate, start, (below, above, right), reverse=True)
        return jnp.moveaxis(lax.scan(substitute, start[1], rows)[1], 0, axis)

    return solve


def _shifted(values: Array, axis: int, by: int) -> Array:
    padding = [(0, 0, 0)] * values.ndim
    padding[axis] = (by, -by, 0)
    return lax.pad(values, jnp.zeros((), values.dtype), padding)


def _bend(x: Array) -> Array:
    """(exp(x) - 1 - x) / x^2, without cancellation."""
    series = (1 + x / 3 * (1 + x / 4 * (1 + x / 5 * (1 + x / 6 * (1 + x / 7))))) / 2
    return jnp.where(jnp.abs(x) < 0.05, series, (jnp.expm1(x) - x) / x**2)
