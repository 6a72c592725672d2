"""The ends of the exercise region, found on a window and kept at the times asked for."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprice.methods.fourier.window import Window


class Regions(NamedTuple):
    """The lower and upper ends, with shape (2, n), at n times."""

    times: Array
    ends: Array

    def at(self, time: Array, ends: Array, applies: Array) -> "Regions":
        """With these ends at one time, if `applies`."""
        rounding = 4 * jnp.finfo(self.times.dtype).eps * time
        matches = applies & (jnp.abs(self.times - time) <= rounding)
        return Regions(self.times, jnp.where(matches, ends[:, None], self.ends))

    def between(self, start: Array, end: Array, first: Array, last: Array) -> "Regions":
        """With ends that move evenly from `first` to `last`, from `start` up to `end`."""
        change = jnp.where(jnp.isfinite(last - first), last - first, 0.0)
        ends = first[:, None] + change[:, None] * (self.times - start) / (end - start)
        within = (self.times >= start) & (self.times < end)
        return Regions(self.times, jnp.where(within, ends, self.ends))


def region_ends(window: Window, margin: Array) -> Array:
    """The first and last spots at which `margin` is positive: 0, infinity or NaN as they apply."""
    size = margin.size
    # The outermost nodes bear what the window leaves out, so they do not decide.
    rim = size // 64
    inside = margin[rim:-rim] > 0
    nodes = jnp.stack([rim + inside.argmax(), size - rim - 1 - inside[::-1].argmax()])
    outward = jnp.array([-1, 1])
    share = margin[nodes] / (margin[nodes] - jnp.minimum(margin[nodes + outward], 0.0))
    ends = jnp.exp(window.log_spots[nodes] + outward * share * window.spacing)
    is_open = jnp.stack([inside[0], inside[-1]])
    ends = jnp.where(is_open, jnp.array([0.0, jnp.inf]), ends)
    return jnp.where(inside.any(), ends, jnp.nan)
