"""Where the nodes of the two axes lie. Both move smoothly with the inputs."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.methods.finite_difference.two_factor.frame import Frame, Spread
from jaxprice.models import AbstractStochasticVolModel
from jaxprice.numerics.special import expm1_ratio

from ._tune import P

# In log spot. Beyond these an option is linear in the spot to well within the grid's error.
_DEPTH = 7.0
_WIDEST = 12.0
_LONGEST_JUMP = 3.0
_BROADEST_CORE = 4.0
_TABLE = 24


def variance_memory(model: AbstractStochasticVolModel, maturity: Array) -> Array:
    """For how many years up to maturity a shock to the variance lasts."""
    return maturity * expm1_ratio(-model.kappa * maturity)


def variance_nodes(
    model: AbstractStochasticVolModel, maturity: Array, mean: Array, steps: int
) -> tuple[Array, int]:
    """Nodes from 0, about even in volatility, and the index of the one at `v0`.

    A `v0` far below the mean variance lies between nodes below that index.
    """
    anchor = max(2, round(P["anchor"] * steps))
    reference = jnp.where(model.v0 > P["vfloor"] * mean, model.v0, P["vfloor"] * mean)
    tail = model.xi * jnp.sqrt(variance_memory(model, maturity) / 2)
    highest = jnp.sqrt(reference + 2 * mean) + P["vtail"] * tail
    place = np.arange(steps + 1)[:, None] / anchor
    last = steps / anchor
    bend = jnp.log(jnp.hypot(1.0, highest / (jnp.sqrt(reference) * last))) / (last ** P["vpow"] - 1)
    place = jnp.asarray(place, mean.dtype)
    return reference * place**2 * jnp.exp(2 * bend * (place ** P["vpow"] - 1)), anchor


def spot_nodes(
    frame: Frame, model: AbstractStochasticVolModel, spread: Spread, lift: Array, steps: int
) -> Array:
    """Nodes in log X, (steps + 1, P, B), from deep in the money to far out of it."""
    kind, maturity = frame.kind, frame.maturity
    # Places are measured out of the money from the strike at expiry.
    today = kind * jnp.log(frame.scale(jnp.zeros_like(maturity), lift))
    width = P["width"] * jnp.minimum(spread.core, _BROADEST_CORE)
    # Against a strong drift, the time value falls off within variance / drift of the boundary.
    layer = 1 / jnp.hypot(1.0, frame.drift * maturity / spread.core)
    far, far_weight = _far_boundary(frame, spread.core)
    foci = (
        (0.0, width, P["w0"]),
        (today - P["off"] * layer * width / P["width"], width * layer, 1 - P["w0"]),
        (far + today / 2, jnp.hypot(width, today / 2), far_weight),
    )
    centres, widths, weights = (
        jnp.stack([jnp.broadcast_to(x, today.shape) for x in column])
        for column in zip(*foci, strict=True)
    )
    tail = 5 * spread.total + 2 * model.xi * variance_memory(model, maturity)
    tail = tail if model.jumps is None else tail + _LONGEST_JUMP
    reach = jnp.minimum(tail, _WIDEST) + jnp.maximum(today, 0.0)
    depth = jnp.clip(tail, _DEPTH, _WIDEST) - jnp.minimum(today, 0.0)
    return -kind * _graded(centres, widths, weights, depth, reach, steps)


def _far_boundary(frame: Frame, deviation: Array) -> tuple[Array, Array]:
    """Where a boundary starts if not at the strike (at strike x r / q), and how much it matters."""
    rate = frame.market.rate_integral(frame.maturity)
    dividend_yield = frame.market.yield_integral(frame.maturity)
    gained = jnp.where(frame.kind > 0, dividend_yield, rate)
    lost = jnp.where(frame.kind > 0, rate, dividend_yield)
    exists = (gained * lost > 0) & (jnp.abs(lost) > jnp.abs(gained))
    distance = jnp.where(exists, jnp.minimum(jnp.log(lost / gained), _DEPTH - 1), 0.0)
    stake = jnp.abs(gained) / (jnp.abs(gained) + 0.02)
    return -distance, P["far"] * stake * distance**2 / (distance**2 + deviation**2)


def _graded(
    centres: Array, widths: Array, weights: Array, depth: Array, reach: Array, steps: int
) -> Array:
    """Nodes from -`depth` to `reach`, dense within a width of each centre.

    The density is the sum over the first axis of weight / hypot(width, distance from the centre).
    """

    def count(z: Array) -> Array:
        return (weights * jnp.arcsinh((z[:, None] - centres) / widths)).sum(1)

    def density(z: Array) -> Array:
        return (weights / jnp.sqrt(widths**2 + (z[:, None] - centres) ** 2)).sum(1)

    def even(low: Array, high: Array, steps: int) -> Array:
        return low + (high - low) * jnp.linspace(0.0, 1.0, steps + 1)[:, None, None]

    # A table that is fine near every centre gives a first guess, and Newton's method smooths it.
    ends = jnp.arcsinh((jnp.stack([-depth, reach])[:, None] - centres) / widths)
    share = jnp.linspace(0.0, 1.0, _TABLE)[:, None, None, None]
    table = centres + widths * jnp.sinh(ends[0] + share * (ends[1] - ends[0]))
    table = jnp.sort(table.reshape(-1, *table.shape[2:]), axis=0)
    counts = count(table)
    targets = even(counts[0], counts[-1], steps)
    rise = jnp.diff(counts, axis=0) + 1e-20
    passed = jnp.clip((targets[:, None] - counts[:-1]) / rise, 0.0, 1.0)
    z = lax.stop_gradient(table[0] + (passed * jnp.diff(table, axis=0)).sum(1))
    return lax.fori_loop(0, 2, lambda _, z: z - (count(z) - targets) / density(z), z)
