"""Arrange a flat list of quotes in rows that share a solve, by their values, also under `jit`.

The number of rows is then a value and not a shape, so a loop visits only those that hold a quote.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprice._runtime.blocks import in_blocks
from jaxprice.fields import leaves
from jaxprice.numerics.namespaces import namespace


class Rows(NamedTuple):
    """The quotes' indices in `order`, and the `row` of each. Those not wanted come last."""

    order: Any
    row: Any
    total: Any

    def slots(self, rows: Any, width: int) -> tuple[Any, Any]:
        """The indices in these rows, and which are real. A short row repeats its last."""
        xp = namespace(self.row, rows)
        start, end = (xp.searchsorted(self.row, rows + step)[:, None] for step in (0, 1))
        places = start + xp.arange(width)
        is_real = (places < end) & (rows[:, None] < self.total)
        return self.order[xp.clip(places, 0, xp.maximum(end - 1, 0))], is_real


def _sorted_runs(keys: Sequence[Any], wanted: Any) -> tuple[Any, Any]:
    """An order of the quotes with the `wanted` ones first, and where in it any key changes.

    A key has a value or a schedule for each quote. Schedules are compared, but not sorted by.
    """
    xp = namespace(wanted, *keys)
    order = xp.lexsort([*(key for key in reversed(keys) if key.ndim == 1), ~wanted])
    table = xp.column_stack([wanted, *keys])[order]
    return order, xp.concatenate([xp.ones(1, bool), (table[1:] != table[:-1]).any(axis=1)])


def first_of_kind(keys: Sequence[Any], wanted: Any) -> Any:
    """For each quote, the index of the first `wanted` one that has the same keys."""
    xp = namespace(wanted, *keys)
    order, changes = _sorted_runs(keys, wanted)
    run = xp.cumsum(changes)
    return order[xp.searchsorted(run, run)][xp.argsort(order)]


def arrange(keys: Sequence[Any], wanted: Any, width: int) -> Rows:
    """Rows of at most `width` of the `wanted` quotes, each row with the same keys throughout."""
    xp, size = namespace(wanted, *keys), wanted.size
    if width == 1:
        order = xp.argsort(~wanted, stable=True)
        return Rows(order, xp.arange(size), wanted.sum())
    order, changes = _sorted_runs(keys, wanted)
    run = xp.cumsum(changes)
    opens = (xp.arange(size) - xp.searchsorted(run, run)) % width == 0
    return Rows(order, xp.cumsum(opens) - 1, (opens & wanted[order]).sum())


def over_rows(
    function: Callable[..., Any],
    inputs: tuple[Any, ...],
    rows: Rows,
    shape: tuple[int, int],
    shared: frozenset[str],
) -> Any:
    """`function(*inputs)` for the quotes in `rows`, and NaN for the others.

    Rows of NumPy's go to a thread per core, and those of JAX's through a compiled loop.

    Args:
        function: Maps inputs that broadcast to `shape` to arrays with that shape in front.
        inputs: Each field has one value for all quotes, or one for each.
        rows: The rows to visit.
        shape: The rows in a block, and their width.
        shared: The fields that may differ within a row.
    """
    xp, size, (height, width) = namespace(rows.row), rows.order.size, shape

    def block(first: Any, count: int) -> tuple[Any, Any, Any]:
        slots, is_real = rows.slots(first + xp.arange(count), width)
        fields = []
        for leaf in leaves(inputs):
            value = leaf.value
            if leaf.batch_shape:
                value = xp.asarray(value)[slots if leaf.name in shared else slots[:, :1]]
                # A row of padding is invalid, and so never takes a costly solve.
                keep = is_real[:, :1].reshape((count,) + (1,) * (value.ndim - 1))
                value = xp.where(keep, value, xp.nan)
            fields.append(value)
        return jax.tree.unflatten(jax.tree.structure(inputs), fields), slots, is_real

    blocks = -(-rows.total // height)
    if xp is np:
        arguments, slots, is_real = block(0, max(blocks, 1) * height)

        def in_place(part: np.ndarray) -> np.ndarray:
            whole = np.full((size, *part.shape[2:]), np.nan, part.dtype)
            whole[slots[is_real]] = part[is_real]
            return whole

        return jax.tree.map(in_place, in_blocks(function, *arguments, size=height))

    # Asking for the result's shape and running the block share one trace.
    traced = jax.jit(function, inline=True)

    def visit(index: Any, results: Any) -> Any:
        arguments, slots, is_real = block(index * height, height)
        places = jnp.where(is_real, slots, size)
        return jax.tree.map(
            lambda whole, part: whole.at[places].set(part, mode="drop"), results, traced(*arguments)
        )

    parts = jax.eval_shape(lambda: traced(*block(0, height)[0]))
    blanks = jax.tree.map(lambda x: jnp.full((size, *x.shape[2:]), jnp.nan, x.dtype), parts)
    return lax.fori_loop(0, blocks, visit, blanks)
