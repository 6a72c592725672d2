"""Today's values across the spot, from the ordinary grid or, where that falls short, a fine one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprice._runtime.queues import work_through
from jaxprice.contracts import American, Vanilla
from jaxprice.fields import leaves
from jaxprice.market import Market
from jaxprice.methods._shared.events import events_from_today
from jaxprice.methods.finite_difference.two_factor.error_indicators import (
    DOUBT_WEIGHTS,
    difficulty,
    doubt_terms,
    weighted,
)
from jaxprice.methods.finite_difference.two_factor.interpolation import cell_of, cubic, curvature
from jaxprice.methods.finite_difference.two_factor.mesh import boundary_focus
from jaxprice.methods.finite_difference.two_factor.roll_back import GridSize, roll_back
from jaxprice.models import AbstractStochasticVolModel

# The fine grid takes over between difficulties of 1 and 1 + this, so that the price never jumps.
_HANDOVER = 0.25


class Interpolant(NamedTuple):
    """A profile's three quantities, ready to read: (spot, 3, P, B).

    Attributes:
        nodes: Spot over strike.
        values: The time value, the premium and the cash effect.
        curvatures: Their second derivatives.
        share: The weight of this grid in each solve, (P, B).
        doubt: The nodes at which the error may pass the tolerance, (spot, P, B), if that is known.
    """

    nodes: Array
    values: Array
    curvatures: Array
    share: Array
    doubt: Array | None = None

    def at(self, moneyness: Array) -> Array:
        return cubic(self.nodes, self.values, self.curvatures, moneyness)


def solve_grids(
    grid: GridSize,
    fine: GridSize | None,
    option: Vanilla,
    market: Market,
    model: AbstractStochasticVolModel,
) -> list[Interpolant]:
    """One solve for each group, or a put's and a call's if its members may differ in kind."""
    kinds = option.kind
    if len(kinds) > 1:
        kinds = jnp.array([[-1.0], [1.0]]) * jnp.ones_like(option.maturity)
    if fine is None:
        return [solve_grid(grid, kinds, option, market, model)]

    excess = jnp.clip((difficulty(kinds, option, market, model) - 1) / _HANDOVER, 0.0, 1.0)
    share = excess**2 * (3 - 2 * excess)
    ordinary = solve_grid(grid, kinds, option, market, model)

    def refine(index: Array, _: Interpolant) -> tuple[Interpolant, Array]:
        group = _group(index, (option, market, model))
        coarser = jax.tree.map(lambda x: x[..., index], lax.stop_gradient(ordinary))
        found = solve_grid(fine, _group(index, kinds), *group, coarser=coarser)
        doubt = weighted(DOUBT_WEIGHTS, signs_of_error(coarser, *lax.stop_gradient((found, group))))
        return found._replace(doubt=~(doubt < 1)), jnp.ones(1, bool)

    shape = (fine.space_steps + 1, *ordinary.values.shape[1:])
    zeros = jnp.zeros(shape)
    blank = Interpolant(zeros[:, :1], zeros, zeros, share, zeros[:, 0] > 0)
    refined = work_through(refine, blank, (share > 0).any(0), lanes=1)
    return [
        ordinary._replace(share=1 - share),
        refined._replace(share=share, doubt=refined.doubt & (share > 0)),
    ]


def signs_of_error(ordinary: Interpolant, fine: Interpolant, inputs: Any) -> dict[str, Array]:
    """The `doubt_terms` of the fine grid."""
    compared = ordinary.at(fine.nodes), fine.values
    return doubt_terms(fine.nodes[:, 0], *compared, fine.curvatures[:, 0], inputs)


def read(solves: list[Interpolant], kind: Array, moneyness: Array) -> Array:
    """The three quantities, (3, M, B), for each contract."""
    total = jnp.zeros(())
    for solve in solves:
        total += jnp.where(solve.share > 0, solve.share * solve.at(moneyness[:, None, None]), 0.0)
    return jnp.moveaxis(jnp.where(kind[:, None] > 0, total[:, :, -1], total[:, :, 0]), 1, 0)


def is_doubted(solve: Interpolant, kind: Array, moneyness: Array) -> Array:
    """Which contracts, (M, B), lie at a node that is in doubt."""
    if solve.doubt is None:
        return jnp.zeros((), bool)
    found = jnp.take_along_axis(solve.doubt, cell_of(solve.nodes[:, 0], moneyness[:, None]), 0)
    return jnp.where(kind > 0, found[:, -1], found[:, 0])


def solve_grid(
    grid: GridSize,
    kinds: Array,
    option: Vanilla,
    market: Market,
    model: AbstractStochasticVolModel,
    coarser: Interpolant | None = None,
) -> Interpolant:
    """One grid's values. A `coarser` grid's show where the exercise boundary needs nodes."""
    boundary = None
    if coarser is not None and isinstance(option, American):
        boundary = boundary_focus(kinds, coarser.nodes[:, 0], coarser.values[:, 0])
    events = events_from_today(option, market)
    profiles = roll_back(grid, events, option, market, model, kinds, option.strike, boundary)
    nodes, *parts = (part[0] for part in profiles)
    nodes, values = nodes[:, None], jnp.stack(parts, axis=1)
    curvatures = curvature(nodes, values)
    if isinstance(option, American):
        # The curvature jumps at the boundary. Carrying it over from the free side keeps gamma
        # right up to there; the cubic then dips below zero just where exercise begins.
        exercised = parts[0] <= 0
        free = jnp.where(exercised, 0.0, curvatures[:, 0])
        carried = jnp.maximum(jnp.roll(free, 1, 0) + jnp.roll(free, -1, 0), 0.0)
        change = jnp.where(exercised, carried - curvatures[:, 0], 0.0)
        curvatures += change[:, None] * jnp.array([1.0, 1.0, 0.0])[:, None, None]
    return Interpolant(nodes, values, curvatures, jnp.ones_like(kinds))


def _group(index: Array, tile: Any) -> Any:
    """One group of a tile."""
    # With one group the gather is constant, and XLA would hoist the solve out of its loop.
    parts = [
        jnp.where(index[0] >= 0, x.value[index] if x.is_schedule else x.value[..., index], 0)
        for x in leaves(tile)
    ]
    return jax.tree.unflatten(jax.tree.structure(tile), parts)
