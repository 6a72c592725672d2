"""Run a kernel over a broadcast batch, a tile at a time, with derivatives of every order."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprice._batch.derivatives import differentiable
from jaxprice._batch.walk import Tiling, traced_once, walk
from jaxprice._runtime.reverse import ReverseMode
from jaxprice.fields import batch_shape, leaves

Kernel = Callable[[Any, Array | None], Any]
"""Maps a tile of the inputs, and a key, to a tree of arrays with the leading axes (M, B)."""

# An accelerator needs far more work per step than fits a CPU's cache, if its memory allows.
_ACCELERATOR_FACTOR = 256


def over_batch(
    kernel: Kernel,
    inputs: Any,
    key: Array | None = None,
    *,
    chunk_size: int,
    shared: frozenset[str] = frozenset(),
    reverse: ReverseMode | None = None,
    real_groups: Array | None = None,
) -> Any:
    """Apply `kernel` to every contract of `inputs`, a tree of inputs and arrays that broadcast.

    Contracts that differ only in the fields named in `shared` form a group, which the kernel gets
    whole. The results have the batch's shape in front. `reverse` is for a kernel that needs no key
    and gives one float for each contract. Groups beyond the first `real_groups` are padding, and
    their results mean nothing.
    """
    batch_shape(inputs)  # Its error names the fields that do not broadcast.
    found, structure = leaves(inputs), jax.tree.structure(inputs)
    fields = tuple(leaf._replace(value=None) for leaf in found)
    tiling = Tiling(fields, shared, for_platform(chunk_size))
    values = [jnp.asarray(leaf.value, jnp.result_type(float)) for leaf in found]

    def flat_kernel(tile: Sequence[Array], key: Array | None) -> Any:
        return kernel(jax.tree.unflatten(structure, tile), key)

    if real_groups is None:
        return differentiable(flat_kernel, tiling, reverse)(key, *values)
    # Only a bare call has padding, and it has no mesh and no derivatives.
    results = walk(traced_once(flat_kernel), tiling, tiling.fold(values), key, real_groups)
    return jax.tree.map(tiling.layout(values).unfold, results)


def for_platform(chunk_size: int) -> int:
    """A chunk size that suits a CPU core, scaled to the platform that JAX runs on."""
    return chunk_size if jax.default_backend() == "cpu" else chunk_size * _ACCELERATOR_FACTOR
