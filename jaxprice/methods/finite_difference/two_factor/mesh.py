"""Where the nodes of the two axes lie. They move continuously with the inputs.

In z, the log of X measured out of the money, the spot's nodes have the density

    sum over foci of weight / sqrt(width^2 + (z - centre)^2),

which for one focus is the usual sinh mesh. The variance's nodes are v0 p^2 exp(stretch (p^3 - 1))
at evenly spaced p, where p is `place`.

The weights and widths are empirical, and no script fits them. They change how the error is shared
among contracts, and not the limit of finer grids. The QuantLib values in
tests/methods/two_factor_cases.py are their check.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.methods.finite_difference.two_factor.coordinates import Coordinates
from jaxprice.methods.finite_difference.two_factor.scales import Scales
from jaxprice.models import AbstractStochasticVolModel

# In log spot. Farther than this into the money, and out of it, an option is linear in the spot to
# well within the grid's error.
_FARTHEST_IN = 7.0
_FARTHEST_OUT = 12.0
_LONGEST_JUMP = 3.0
_BROADEST_CORE = 4.0
_SAMPLES_PER_FOCUS = 20


class Focus(NamedTuple):
    """A term of the density. Its centre is measured from today's strike, in log spot."""

    centre: Array
    width: Array
    weight: Array


def boundary_focus(kind: Array, moneyness: Array, time_value: Array) -> Focus:
    """A focus on today's exercise boundary, from a coarser grid's time values, (spot, P, B).

    With little diffusion the time value leaves zero at an angle, which a cell rounds off. Only
    there does it double from one node to the next. The weight fades out with that rise.
    """
    places = -kind * jnp.log(moneyness)
    gaps = jnp.diff(places, axis=0)
    held = jnp.maximum(time_value, 0.0)
    rise = jnp.maximum(held[1:] - 2 * held[:-1], 0.0) / jnp.maximum(moneyness[1:], 1.0)
    rise *= jnp.clip(-places[1:] / gaps, 0.0, 1.0)
    parts = jnp.stack([places[1:] - gaps / 2, gaps, jnp.ones_like(gaps)])
    centre, width, total = (rise * parts).sum(1) + 1e-9
    return Focus(centre / total, width / total, 0.18 * total**2 / (total**2 + 1e-3**2))


def variance_nodes(model: AbstractStochasticVolModel, scales: Scales, steps: int) -> Array:
    """Nodes from 0, (steps + 1, B), even in volatility at first and then stretching over the tail.

    One is at `v0`, so that an exercised option is read off exactly, unless `v0` is far below the
    mean variance. Then it lies among the lowest nodes, which are close together.
    """
    anchor = max(2, round(0.4 * steps))
    least = 0.5 * scales.variance
    reference = jnp.where(model.v0 > least, model.v0, least)
    tail = model.xi * jnp.sqrt(scales.memory)
    # A finer grid reaches further, so that cutting off the tail never sets the error.
    highest_vol = jnp.sqrt(reference + 3 * scales.variance) + 0.5 * steps**0.3 * tail
    last = steps / anchor
    stretch = jnp.log1p(highest_vol**2 / (reference * last**2)) / (last**3 - 1)
    place = jnp.asarray(np.arange(steps + 1)[:, None] / anchor, reference.dtype)
    return reference * place**2 * jnp.exp(stretch * (place**3 - 1))


def spot_nodes(
    coordinates: Coordinates,
    model: AbstractStochasticVolModel,
    scales: Scales,
    dividend_factor: Array,
    cash_time: Array | None,
    boundary: Focus | None,
    steps: int,
) -> Array:
    """Nodes in log X, (steps + 1, P, B), from deep in the money to far out of it.

    They crowd round the strike at expiry, the strike today, any boundary far from both, today's
    `boundary`, and the spot that cash dividends, paid at `cash_time` on average, would use up.
    """
    kind, maturity = coordinates.kind, coordinates.maturity
    # Places are measured out of the money from the strike at expiry.
    today = kind * jnp.log(coordinates.scale(jnp.zeros_like(maturity), dividend_factor))
    # A dispersed variance is mostly far below its mean, and leaves sharper features.
    width = (
        jnp.minimum(scales.core_std_dev, _BROADEST_CORE) / 4 / (1 + scales.dispersion / 7) ** 0.25
    )
    # Against a strong drift, the time value falls off within variance / drift of the boundary.
    boundary_layer = width / jnp.hypot(
        1.0, 2.5 * coordinates.drift * maturity / scales.core_std_dev
    )
    far, far_weight = _far_boundary(coordinates, scales.core_std_dev)
    foci = [
        (0.0, width, 0.3),
        (today - boundary_layer / 2, boundary_layer, 0.7),
        (far + today / 2, jnp.hypot(width, today / 2), far_weight),
    ]
    if boundary is not None:
        # A wild variance sweeps a call's boundary far and wide, and small cells then ring in time.
        weight = boundary.weight / (1 + (kind > 0) * scales.dispersion / 3)
        foci.append((today + boundary.centre, boundary.width, weight))
    if cash_time is not None:
        discounted = (dividend_factor - 1) / coordinates.growth(jnp.zeros_like(maturity))
        used_up = today + jnp.log(jnp.maximum(discounted, 1e-3))
        blur = jnp.sqrt(scales.variance * cash_time / 4 + 1e-4)
        foci.append(
            (used_up, blur, jnp.where(kind < 0, 0.3 * discounted / (discounted + 0.03), 0.0))
        )
    centres, widths, weights = (
        jnp.stack([jnp.broadcast_to(x, today.shape) for x in column])
        for column in zip(*foci, strict=True)
    )
    tail = 5 * scales.std_dev + 2 * model.xi * scales.memory
    tail = tail if model.jumps is None else tail + _LONGEST_JUMP
    reach_out = jnp.minimum(tail, _FARTHEST_OUT) + jnp.maximum(today, 0.0)
    reach_in = jnp.clip(tail, _FARTHEST_IN, _FARTHEST_OUT) - jnp.minimum(today, 0.0)
    return -kind * _graded(centres, widths, weights, jnp.stack([-reach_in, reach_out]), steps)


def _far_boundary(coordinates: Coordinates, std_dev: Array) -> tuple[Array, Array]:
    """Where a boundary starts if not at the strike (at strike x r / q), and how much it matters."""
    earned, forgone = coordinates.regime
    exists = (earned * forgone > 0) & (jnp.abs(forgone) > jnp.abs(earned))
    distance = jnp.where(exists, jnp.minimum(jnp.log(forgone / earned), _FARTHEST_IN - 1), 0.0)
    stake = jnp.abs(earned) / (jnp.abs(earned) + 0.02)
    return -distance, 0.7 * stake * distance**2 / (distance**2 + std_dev**2)


def _graded(centres: Array, widths: Array, weights: Array, ends: Array, steps: int) -> Array:
    """Nodes between the `ends` whose density is the sum of weight / hypot(width, z - centre)."""

    def stretched(z: Array) -> Array:
        ratio = (z[:, None] - centres) / widths
        # Faster than arcsinh, and its derivative at zero is right too.
        side = jnp.where(ratio < 0, -1.0, 1.0)
        return side * jnp.log(side * ratio + jnp.sqrt(1 + ratio**2))

    def count(z: Array) -> Array:
        return (weights * stretched(z)).sum(1)

    def even(ends: Array, points: int) -> Array:
        share = np.linspace(0.0, 1.0, points).reshape((-1,) + (1,) * ends[0].ndim)
        return ends[0] + jnp.asarray(share, ends.dtype) * (ends[1] - ends[0])

    def improve(_: Array, z: Array) -> Array:
        density = (weights * lax.rsqrt(widths**2 + (z[:, None] - centres) ** 2)).sum(1)
        return z - (count(z) - targets) / density

    # A table that is fine near every centre gives a first guess, and Newton's method smooths it.
    targets = even(count(ends), steps + 1)
    samples = centres + widths * jnp.sinh(even(stretched(ends), _SAMPLES_PER_FOCUS))
    table = jnp.sort(lax.stop_gradient(samples).reshape(-1, *ends.shape[1:]), axis=0)
    counts = count(table)
    passed = jnp.clip((targets[:, None] - counts[:-1]) / (jnp.diff(counts, axis=0) + 1e-20), 0, 1)
    guess = table[0] + (passed * jnp.diff(table, axis=0)).sum(1)
    return lax.fori_loop(0, 2, improve, lax.stop_gradient(guess))
