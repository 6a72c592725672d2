"""The derivatives of a walk over a batch, each of which is again such a walk.

Each result depends only on its own contract's inputs. So every derivative is a sum of partials
times tangents. With few inputs the partials come from forward mode inside each tile, and JAX's
reverse mode stores them and nothing of a grid, a tree or a path. In those products zero beats NaN,
so an invalid contract, whose partials are 0, and a withheld partial, which is NaN, spoil nothing
else.

With many inputs the first derivatives come from reverse mode inside each tile. A gradient then
needs no partials: each tile pulls its cotangents back, and adds the result to a running sum.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxprice._batch.linear_maps import LinearMap
from jaxprice._batch.walk import (
    ALWAYS_PER_MEMBER,
    Adjoint,
    FlatKernel,
    Tiling,
    sum_over_batch,
    traced_once,
    whole_batch,
)
from jaxprice._runtime.reverse import ReverseMode
from jaxprice._runtime.reverse.transposition import pull_back
from jaxprice.numerics.products import times_or_zero
from jaxprice.numerics.tangents import no_change


def differentiable(
    kernel: FlatKernel,
    tiling: Tiling,
    reverse: ReverseMode | None = None,
    evaluate: Callable[[Sequence[Array]], Any] | None = None,
) -> Callable[..., Any]:
    """The walk as a function of a key and the fields. `evaluate` is a quicker way to its value."""
    traced = traced_once(kernel)

    @jax.custom_jvp
    def run(key: Array | None, *values: Array) -> Any:
        return evaluate(values) if evaluate else whole_batch(traced, tiling, key, values)

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        key, *values = primals
        moving = {
            index: tangent
            for index, tangent in enumerate(tangents[1:])
            if not isinstance(tangent, SymbolicZero)
            and tiling.fields[index].name != "kind"
            and _width(tiling, index, tangent)
        }
        backward = _in_reverse(tiling, reverse, moving)
        if forward := {index: x for index, x in moving.items() if index not in backward}:
            extended = _with_partials(kernel, _widths(tiling, forward))
            results, partials = differentiable(extended, tiling)(key, *values)
            changes = jax.tree.map(
                lambda _, x: x if x is None else _change(tiling, values, x, forward),
                results,
                partials,
            )
        else:
            results = run(key, *values)
            changes = jax.tree.map(lambda _: None, results)
        rest = None
        if reverse and backward:
            rest = _first_derivative(kernel, tiling, reverse, backward)(
                values, [*backward.values()]
            )

        def total(result: Array, change: Array | None) -> Any:
            if rest is None or not _is_float(result):
                return no_change(result) if change is None else change
            return rest if change is None else change + rest

        return results, jax.tree.map(total, results, changes)

    run.defjvp(rule, symbolic_zeros=True)
    return run


def _width(tiling: Tiling, index: int, value: Array) -> int:
    return value.shape[-1] if tiling.fields[index].is_schedule else 1


def _widths(tiling: Tiling, moving: dict[int, Array]) -> dict[int, int]:
    """How many inputs each of the moving fields gives a contract."""
    return {index: _width(tiling, index, x) for index, x in moving.items()}


def _in_reverse(
    tiling: Tiling, reverse: ReverseMode | None, moving: dict[int, Array]
) -> dict[int, Array]:
    """The moving fields that reverse mode takes."""
    if reverse is None:
        return {}
    able = {i: x for i, x in moving.items() if tiling.fields[i].name not in reverse.forward_only}
    return able if sum(_widths(tiling, able).values()) >= reverse.least_inputs else {}


def _change(
    tiling: Tiling, values: Sequence[Array], partials: Array, tangents: dict[int, Array]
) -> Array:
    """The sum of the partials, which lie on a last axis, times the tangents."""
    extra = tuple(range(len(tiling.layout(values).shape) - partials.ndim, -1))
    ends = np.cumsum([*_widths(tiling, tangents).values()])
    rows = [x if tiling.fields[i].is_schedule else x[..., None] for i, x in tangents.items()]
    pairs = zip(jnp.split(partials, ends[:-1], axis=-1), rows, strict=True)
    products = [times_or_zero(part, jnp.expand_dims(t, extra)).sum(-1) for part, t in pairs]
    return functools.reduce(jnp.add, products)


def _with_partials(kernel: FlatKernel, widths: dict[int, int]) -> FlatKernel:
    """A kernel that also returns its partials in the moving fields, on a last axis."""
    ends = np.cumsum(list(widths.values()))

    def extended(tile: Sequence[Array], key: Array | None) -> Any:
        def along(direction: Array) -> Any:
            primals = [tile[index] for index in widths]
            parts = jnp.split(direction, ends[:-1])
            tangents = [jnp.broadcast_to(p, x.shape) for p, x in zip(parts, primals, strict=True)]
            results, partials = jax.jvp(
                lambda moving: kernel(_replaced(tile, widths, moving), key), (primals,), (tangents,)
            )
            return results, jax.tree.map(lambda x: x if _is_float(x) else None, partials)

        return jax.vmap(along, out_axes=(None, -1))(jnp.eye(ends[-1]))

    return extended


def _first_derivative(
    kernel: FlatKernel, tiling: Tiling, reverse: ReverseMode, moving: dict[int, Array]
) -> LinearMap:
    """The map from the tangents of the moving fields to that of the kernel's one float."""
    widths = _widths(tiling, moving)

    def value(tile: Sequence[Array], _: Array | None = None) -> Array:
        (found,) = filter(_is_float, jax.tree.leaves(kernel(tile, None)))
        return found

    adjoint = _adjoint(value, tiling, [*widths])

    def by_forward_mode(tile: Sequence[Array], key: Array | None) -> Array:
        return _with_partials(value, widths)(tile, key)[1]

    @traced_once
    def by_reverse_mode(tile: Sequence[Array], _: Array | None) -> Array:
        groups = tile[0].shape[1 if tiling.per_member[0] else 0]
        found = adjoint(tile, jnp.ones((1, groups)))
        return jnp.concatenate([found[i].reshape(1, groups, n) for i, n in widths.items()], -1)

    def one_by_one(values: Sequence[Array]) -> Array:
        apart = dataclasses.replace(tiling, shared=tiling.shared - ALWAYS_PER_MEMBER)
        return whole_batch(by_reverse_mode, apart, None, values)

    def by_partials(values: Sequence[Array], tangents: Sequence[Array]) -> Array:
        # Reverse mode takes a solve for each member of a group, which forward mode shares.
        is_quicker = tiling.layout(values).sizes[0] * reverse.least_inputs <= sum(widths.values())
        run = differentiable(by_forward_mode, tiling, evaluate=one_by_one if is_quicker else None)
        return _change(tiling, values, run(None, *values), dict(zip(widths, tangents, strict=True)))

    def gradient(values: Sequence[Array], cotangent: Array) -> list[Array]:
        return sum_over_batch(adjoint, tiling, values, cotangent, [*widths])

    return LinearMap(tiling, tuple(widths), by_partials, gradient)


def _adjoint(
    value: Callable[[Sequence[Array]], Array], tiling: Tiling, wanted: list[int]
) -> Adjoint:
    @functools.partial(jax.jit, inline=True)
    def adjoint(tile: Sequence[Array], cotangent: Array) -> dict[int, Array]:
        def of_moving(moving: list[Array]) -> Array:
            return jnp.broadcast_to(value(_replaced(tile, wanted, moving)), cotangent.shape)

        found, transposed = pull_back(of_moving, [tile[index] for index in wanted])
        # A group that counts for nothing adds nothing, even if its solve overflowed.
        weights = jnp.where(jnp.isnan(found), 0.0, cotangent)
        counts = (weights != 0).any(axis=0)
        return {
            index: jnp.where(counts[:, None] if tiling.fields[index].is_schedule else counts, x, 0)
            for index, x in zip(wanted, transposed(weights), strict=True)
        }

    return adjoint


def _replaced(tile: Sequence[Array], places: Any, moving: Sequence[Array]) -> list[Array]:
    new = dict(zip(places, moving, strict=True))
    return [new.get(index, value) for index, value in enumerate(tile)]


def _is_float(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)
