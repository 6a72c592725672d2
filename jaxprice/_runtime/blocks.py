"""Run a compiled function over a table of any length without compiling it for that length."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from jaxprice.fields import leaves

_Tree = TypeVar("_Tree")
_SIZES = (1, 8, 64, 512)


def rows_of(tree: _Tree, rows: Any) -> _Tree:
    """Some rows of a tree of inputs and arrays, as NumPy arrays. Shared fields stay whole."""
    parts = [np.asarray(x.value)[rows] if x.batch_shape else x.value for x in leaves(tree)]
    return jax.tree.unflatten(jax.tree.structure(tree), parts)


def in_blocks(
    function: Callable[..., Any],
    *arguments: Any,
    size: int | None = None,
    progress: Callable[[float], None] = lambda share: None,
) -> Any:
    """Call `function` on blocks of one size, a thread per core, and join its results.

    Args:
        function: Maps rows to rows, each independent of the others.
        arguments: Inputs and arrays. Each field is either shared or has one value per row.
        size: The rows in a block; the last block repeats a row to fill up. By default the least
            of a few sizes that covers the rows in four blocks, or else the largest.
        progress: Is told the share of the blocks that are done.

    Returns:
        What `function` returns, with NumPy arrays of all the rows.
    """
    (rows,) = {leaf.batch_shape[0] for leaf in leaves(arguments) if leaf.batch_shape}
    block = size or next((size for size in _SIZES if rows <= 4 * size), _SIZES[-1])
    arguments = jax.device_get(arguments)

    def run(start: int) -> Any:
        chosen = np.minimum(np.arange(start, start + block), rows - 1)
        return jax.device_get(function(*rows_of(arguments, chosen)))

    results = on_threads(run, range(0, rows, block), progress)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:rows], *results)


def on_threads(
    function: Callable[[Any], _Tree],
    items: Sequence[Any],
    progress: Callable[[float], None] = lambda share: None,
) -> list[_Tree]:
    """`function` of each item, a thread per core. The first runs alone, and so compiles once."""
    # A precision that the caller set with `with` holds for the caller's thread only.
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

    def run(item: Any) -> _Tree:
        with jax.enable_x64(x64):
            return function(item)

    results = [function(items[0])]
    with ThreadPoolExecutor(cores()) as pool:
        for result in pool.map(run, items[1:]):
            results.append(result)
            progress(len(results) / len(items))
    return results


def cores() -> int:
    """How many cores this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
