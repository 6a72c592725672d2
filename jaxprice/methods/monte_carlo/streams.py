"""Independent streams of normal variates, all derived from one key."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# Odd and far apart, so that no two combinations of small indices give the same key.
_STRIDES = np.array([[1, 0], [0x9E3779B9, 0], [0, 1], [0, 0x9E3779B9]], np.uint32)


class Stream(NamedTuple):
    """A Threefry key, addressed by a purpose, a block of paths, a date and a substep.

    Threefry's outputs are independent for any two distinct keys (Salmon and others, 2011). So
    indices are added to the key, which compiles far faster than folding each one in.
    """

    words: Array

    @staticmethod
    def of(key: Array) -> "Stream":
        """The stream of a caller's key."""
        return Stream(jax.random.bits(key, (2,), jnp.uint32))

    def at(
        self,
        *,
        block: Array | int = 0,
        purpose: int = 0,
        date: Array | int = 0,
        substep: Array | int = 0,
    ) -> "Stream":
        """The stream with these indices."""
        words = self.words
        for index, stride in zip((block, purpose, date, substep), _STRIDES, strict=True):
            words = words + jnp.asarray(index).astype(jnp.uint32) * stride
        return Stream(words)

    def normals(self, count: int, paths: int, *, antithetic: bool = False) -> Array:
        """Standard normal variates of shape (count, paths)."""
        key = jax.random.wrap_key_data(self.words, impl="threefry2x32")
        # Single precision is three times as fast, and gives both precisions the same paths.
        if not antithetic:
            return jax.random.normal(key, (count, paths), jnp.float32).astype(float)
        half = jax.random.normal(key, (count, 1, paths // 2), jnp.float32).astype(float)
        return (half * jnp.array([[1.0], [-1.0]])).reshape(count, paths)
