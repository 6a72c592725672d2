"""From a profile on the grid to the price at a spot."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprice.methods.finite_difference.two_factor.interpolation import cubic, curvature
from jaxprice.methods.finite_difference.two_factor.march import Profile

from ._tune import P


class Reading(NamedTuple):
    """The fields of a `Profile` at each contract's spot, (M, B)."""

    time_value: Array
    premium: Array
    cash_effect: Array


def read(profile: Profile, moneyness: Array, is_american: bool) -> Reading:
    """Interpolate each of the P solves at `moneyness`, (M, 1 or P, B)."""
    nodes, time_value = profile.moneyness, profile.time_value
    bends = [curvature(nodes, part) for part in profile[1:]]
    if is_american:
        # The curvature jumps at the boundary. Carrying it over from the free side keeps gamma
        # right up to there; the cubic then dips below zero just where exercise begins.
        held = time_value <= 0
        free = jnp.where(held, 0.0, bends[0])
        carried = jnp.where(held, jnp.roll(free, 1, 0) + jnp.roll(free, -1, 0), free)
        carried = jnp.where(held & (carried < 0), 0.0, carried)
        bends = [carried, bends[1] + carried - bends[0], bends[2]]
    values, bend = jnp.stack(profile[1:], 1), jnp.stack(bends, 1)
    return Reading(*jnp.moveaxis(cubic(nodes[:, None], values, bend, moneyness[:, None]), 1, 0))


def american_premium(reading: Reading, european_time_value: Array) -> Array:
    """The premium over the exact European price, in strikes.

    The grid makes nearly the same error with and without early exercise, so its premium is better
    than its price. But it makes none where the option is exercised, so towards the boundary its
    own price takes over.
    """
    time_value = jnp.where(reading.time_value > 0, reading.time_value, 0.0)
    premium = jnp.where(reading.premium > 0, reading.premium, 0.0)
    error = time_value - premium - european_time_value
    share = P["blend"] * premium / (P["blend"] * premium + time_value + 1e-12)
    return premium + share * error
