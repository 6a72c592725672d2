"""The error of a deterministic price V, from a second and much finer price V*:

    error = 2 |V - V*| + resolution x max(spot, strike) + rounding.

V* comes from the default method, whichever gave V. So an approximation, which does not converge,
and a user's own method have an estimate too. The factor 2 allows for a V* that keeps half of V's
error. `resolution` is the error of V* itself, for where the two prices agree by chance. It is
empirical, and `python -m benchmarks.sweep` checks it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprice.contracts import Asian, European, Option
from jaxprice.market import Market
from jaxprice.methods.base import AbstractMethod, solved
from jaxprice.methods.finite_difference import FiniteDifference, two_factor
from jaxprice.methods.finite_difference.one_factor.mesh import space_steps
from jaxprice.methods.fourier import Fourier
from jaxprice.methods.integral_equation import IntegralEquation
from jaxprice.models import AbstractModel, AbstractStochasticVolModel
from jaxprice.results import Solution


class Reference(NamedTuple):
    """The method that gives V*, and its resolution."""

    method: AbstractMethod
    resolution: float


class _FinerGrids(FiniteDifference):
    """The two-factor grid that, like the default, is finer still for a hard contract."""

    def solve(
        self, option: Option, market: Market, model: AbstractModel, key: Array | None
    ) -> Solution:
        assert isinstance(model, AbstractStochasticVolModel)
        assert not isinstance(option, Asian)
        return solved(two_factor.finer_price(option, market, model))

    def chunk_size(self, option: Option, market: Market, model: AbstractModel) -> int:
        return 1


def reference_for(
    method: AbstractMethod,
    default: AbstractMethod,
    option: Option,
    market: Market,
    model: AbstractModel,
) -> Reference:
    """The `default` method, finer than its own settings and than those of `method`."""
    own = method if isinstance(method, type(default)) else default
    if isinstance(own, IntegralEquation):
        if market.has_flat_rates:
            return Reference(IntegralEquation(nodes=max(own.nodes, 6) + 8), 2e-8)
        # More nodes would not show the error of the polynomials that stand in for the curves.
        own = method if isinstance(method, FiniteDifference) else own.grid
    if isinstance(own, Fourier):
        usual = Fourier()
        finer = Fourier(
            tolerance=min(own.tolerance, 1e-13),
            points=4 * max(own.points, usual.points),
            steps=4 * max(own.steps, usual.steps),
            refinement=4,
        )
        is_integral = isinstance(option, European) and not market.has_cash_dividends
        return Reference(finer, 1e-10 if is_integral else 4e-6)
    if isinstance(own, FiniteDifference) and isinstance(model, AbstractStochasticVolModel):
        space, variance = 2 * (own.space_steps or 0), 2 * (own.variance_steps or 0)
        if space <= 256 and variance <= 40:
            return Reference(_FinerGrids(), 1e-5)
        grid = FiniteDifference(space_steps=max(space, 512), variance_steps=max(variance, 80))
        return Reference(grid, 1e-6)
    if isinstance(own, FiniteDifference):
        steps = 4 * max(space_steps(own), space_steps(FiniteDifference()))
        return Reference(FiniteDifference(space_steps=steps), 2e-7)
    return Reference(default, 0.0)


@jax.jit
def error_of(
    value: Array, finer: Array | float, resolution: float, spot: Array, strike: Array | None
) -> Array:
    """The estimate. It is NaN where there is no price, and infinite where there is no finer one."""
    scale = spot if strike is None else jnp.maximum(spot, strike)
    rounding = 32 * jnp.finfo(value.dtype).eps * (scale + jnp.abs(value))
    error = 2 * jnp.abs(value - finer) + resolution * scale + rounding
    return lax.stop_gradient(jnp.where(jnp.isnan(error) & ~jnp.isnan(value), jnp.inf, error))
