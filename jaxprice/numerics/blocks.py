"""Run a compiled function over a table of any length without compiling it for that length."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxprice.fields import leaves

_SIZES = (1, 8, 64, 256)


def block_size(rows: int) -> int:
    """The least of a few fixed sizes that covers `rows` in four blocks, or else the largest."""
    return next((size for size in _SIZES if rows <= 4 * size), _SIZES[-1])


def take(tree: Any, rows: Any) -> Any:
    """Some rows of a tree of nouns and arrays, as NumPy arrays. Shared fields stay whole."""
    parts = [
        np.asarray(x)[rows] if leaf.batch_shape else x
        for leaf in leaves(tree)
        for x in [leaf.value]
    ]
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
        arguments: Nouns and arrays. Each field is either shared or has one value per row.
        size: The rows in a block; the last block repeats a row to fill up.
        progress: Is told the share of the blocks that are done.

    Returns:
        What `function` returns, with NumPy arrays of all the rows.
    """
    (rows,) = {leaf.batch_shape[0] for leaf in leaves(arguments) if leaf.batch_shape}
    size = size or block_size(rows)
    arguments = jax.device_get(arguments)

    def run(start: int) -> Any:
        chosen = np.minimum(np.arange(start, start + size), rows - 1)
        return jax.device_get(function(*take(arguments, chosen)))

    # The first block runs alone, so that the function is traced and compiled once.
    results, later = [run(0)], range(size, rows, size)
    with ThreadPoolExecutor(_cores()) as pool:
        for result in pool.map(run, later):
            results.append(result)
            progress(len(results) / (len(later) + 1))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:rows], *results)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
