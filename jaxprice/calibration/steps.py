"""The Gauss-Newton step within bounds.

At a point x, with J the Jacobian of the model's values and W the quotes' weights, a loss has the
`gradient` G = J^T rho' and the Gauss-Newton `curvature` H = J^T W J. A step s is predicted to gain

    q(s) = -G^T s - s^T H s / 2.                                                        (1)

With the `damping` mu, the step solves

    (H + mu trace(H) I) s = -G - lambda n.                                              (2)

A coordinate that meets a bound stays there, and leaves the system. The multiplier lambda >= 0 is
the least that keeps the Feller condition, n^T (x + s) <= limit.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxprice.calibration.losses import Loss
from jaxprice.calibration.space import FeasibleSet
from jaxprice.numerics.small_systems import solve

# No coordinate moves further in one step. A step of 1 is large for each of them.
LONGEST_STEP = 1.0
# Guards a division, also in float32.
TINY = 1e-30


class QuadraticModel(NamedTuple):
    """A loss near a point. `weight` is the sum of the quotes' weights."""

    cost: Array
    gradient: Array
    curvature: Array
    weight: Array

    @classmethod
    def of(cls, loss: Loss, values: Array, jacobian: Array) -> Self:
        """The model at these values. A quote with no value makes the cost infinite."""
        terms, jacobian = loss(values), jnp.where(loss.present[:, None], jacobian, 0.0)
        factors = jnp.column_stack([terms.slope, terms.weight[:, None] * jacobian])
        sums = jnp.matmul(factors.T, jacobian, precision="highest")
        cost = terms.cost.sum()
        cost = jnp.where(jnp.isfinite(cost + sums.sum()), cost, jnp.inf)
        return cls(cost, sums[0], sums[1:], terms.weight.sum())

    def gain(self, step: Array) -> Array:
        """Equation (1): how far the quadratic model falls over `step`."""
        return -(step * (self.gradient + (self.curvature * step).sum(axis=1) / 2)).sum()


def bounded_step(
    local: QuadraticModel, x: Array, feasible: FeasibleSet, damping: Any, longest: Any
) -> Array:
    """Equation (2). Each pass solves it again, with one more coordinate `held` at its bound."""
    identity, diagonal = jnp.eye(x.size), jnp.diagonal(local.curvature)
    # The last term keeps rounding from making the matrix indefinite.
    ridge = damping * diagonal.sum() + TINY + 4 * jnp.finfo(x.dtype).eps * diagonal
    curvature = local.curvature + ridge * identity

    def solve_again(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, held, _ = state
        step = jnp.where(held, step, 0.0)
        system = jnp.where(held[:, None] | held, identity, curvature)
        gradient = local.gradient + (curvature * step).sum(axis=1)
        sides = jnp.where(held[:, None], 0.0, jnp.column_stack([-gradient, feasible.normal]))
        newton, inward = solve(jnp.dstack([system, system]), sides).T
        give = jnp.maximum((inward * feasible.normal).sum(), TINY)
        free = newton - feasible.excess(x + step + newton) / give * inward
        free /= jnp.maximum(jnp.abs(free).max() / longest, 1.0)
        # Of the coordinates that would leave, only the first to do so is stopped.
        room = jnp.where(free < 0, x - feasible.low, feasible.high - x)
        reach = jnp.where(held, jnp.inf, room / jnp.maximum(jnp.abs(free), TINY))
        blocked = (reach < 1) & (reach == reach.min())
        step = jnp.clip(x + step + free, feasible.low, feasible.high) - x
        return step, held | blocked, blocked.any()

    held = jnp.where(local.gradient > 0, x <= feasible.low, x >= feasible.high)
    first = jnp.zeros_like(x), held, jnp.asarray(True)
    return feasible.nearest(x + lax.while_loop(lambda state: state[2], solve_again, first)[0]) - x
