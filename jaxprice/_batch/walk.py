"""The walk over a broadcast batch, a tile at a time, on each device of the mesh."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice._batch.layout import Layout
from jaxprice._batch.memory import peak_bytes, tile_budget
from jaxprice._runtime.batching import with_vmap_rule
from jaxprice._runtime.sharding import find_mesh, split_over_devices
from jaxprice.fields import Leaf

FlatKernel = Callable[[Sequence[Array], Array | None], Any]
"""Maps a tile's fields, and a key, to a tree of arrays with the leading axes (M, B)."""

Adjoint = Callable[[Sequence[Array], Array], dict[int, Array]]
"""Maps a tile's fields, and its result's cotangent, to the cotangents of some of the fields."""

ALWAYS_PER_MEMBER = frozenset({"kind", "strike", "spot"})
_MOST_MEMBERS = 4096


@dataclasses.dataclass(frozen=True)
class Tiling:
    """What each field is, which may differ within a group, and how many groups a tile holds."""

    fields: tuple[Leaf, ...]
    shared: frozenset[str]
    chunk_size: int

    @property
    def per_member(self) -> list[bool]:
        return [field.name in self.shared | ALWAYS_PER_MEMBER for field in self.fields]

    def layout(self, values: Sequence[Array]) -> Layout:
        found = [field._replace(value=x) for field, x in zip(self.fields, values, strict=True)]
        shape = np.broadcast_shapes(*(leaf.batch_shape for leaf in found))
        return Layout.of(found, shape, self.shared)

    def fold(self, values: Sequence[Array]) -> list[Array]:
        layout, pairs = self.layout(values), zip(self.fields, values, strict=True)
        return [layout.fold(x, field.is_schedule) for field, x in pairs]

    def with_mapped_axis(self, values: Sequence[Array], is_mapped: Sequence[bool]) -> list[Array]:
        """The fields of a batch with one more axis in front, which those that are mapped have."""
        ranks = [
            x.ndim - field.is_schedule - mapped
            for x, field, mapped in zip(values, self.fields, is_mapped, strict=True)
        ]
        return [
            jnp.expand_dims(x, range(1, 1 + max(ranks) - rank)) if mapped else x
            for x, rank, mapped in zip(values, ranks, is_mapped, strict=True)
        ]


def traced_once(kernel: FlatKernel) -> FlatKernel:
    """Under jit, asking for a tile's memory or its result's shape and running it share a trace."""
    return jax.jit(kernel, inline=True)


def whole_batch(
    kernel: FlatKernel, tiling: Tiling, key: Array | None, values: Sequence[Array]
) -> Any:
    """The walk over a batch, to which `vmap` adds one more axis.

    Mapped in the ordinary way, every element would take each loop as often as the hardest does.
    """
    keys = [] if key is None else [key]

    def plain(*arguments: Array) -> Any:
        values, key = arguments[len(keys) :], arguments[0] if keys else None
        results = _over_devices(kernel, tiling, tiling.fold(values), key)
        return jax.tree.map(tiling.layout(values).unfold, results)

    def mapped(arguments: list[Array], is_mapped: list[bool]) -> Any:
        # A walk has one key.
        if keys and is_mapped[0]:
            return None
        values = tiling.with_mapped_axis(arguments[len(keys) :], is_mapped[len(keys) :])
        return whole_batch(kernel, tiling, arguments[0] if keys else None, values)

    return with_vmap_rule(plain, mapped, *keys, *values)


def _over_devices(
    kernel: FlatKernel, tiling: Tiling, folded: list[Array], key: Array | None
) -> Any:
    """Give each device of the mesh its share of the batch, unless the batch is too small."""
    own_share = functools.partial(walk, kernel, tiling)
    if (axis := _axis_to_divide(folded)) is None or (mesh := find_mesh()) is None:
        return own_share(folded, key)
    return split_over_devices(own_share, folded, key, axis, mesh)


def _axis_to_divide(folded: Sequence[Array]) -> int | None:
    (members, groups), mesh = _sizes(folded), find_mesh()
    if mesh is None or members * groups == 0 or (groups < mesh.size and members <= _MOST_MEMBERS):
        return None
    return 1 if groups >= mesh.size else 0


def _sizes(folded: Sequence[Array]) -> tuple[int, ...]:
    return np.broadcast_shapes(*(value.shape[:2] for value in folded))


class _Tiles(NamedTuple):
    """How tiles cover M members by G groups. The last overlaps its neighbour: none is padded."""

    members: int
    groups: int
    height: int
    width: int

    def count(self, groups: Any) -> Any:
        """How many cover the first `groups`."""
        return -(-self.members // self.height) * -(-groups // self.width)

    def corner(self, index: Array, groups: Any) -> tuple[tuple[Array, Array], Array]:
        """Where a tile lies, and which of its contracts no earlier tile held."""
        columns = -(-groups // self.width)
        new_top, new_left = index // columns * self.height, index % columns * self.width
        top = jnp.minimum(new_top, self.members - self.height)
        left = jnp.minimum(new_left, self.groups - self.width)
        is_new = (top + jnp.arange(self.height) >= new_top)[:, None]
        return (top, left), is_new & (left + jnp.arange(self.width) >= new_left)

    def part(self, value: Array, corner: tuple[Any, Any]) -> Array:
        """A folded array's part of a tile, with each axis of length 1 left so."""
        for axis, size in enumerate((self.height, self.width)):
            if value.shape[axis] > size:
                value = lax.dynamic_slice_in_dim(value, corner[axis], size, axis)
        return value

    def fields(self, tiling: Tiling, folded: Sequence[Array], corner: tuple[Any, Any]) -> list:
        """A tile, as its kernel takes it."""
        parts = (self.part(value, corner) for value in folded)
        wide = (jnp.broadcast_to(x, (x.shape[0], self.width, *x.shape[2:])) for x in parts)
        return [x if own else x[0] for x, own in zip(wide, tiling.per_member, strict=True)]


def _fitted(
    tiling: Tiling, folded: Sequence[Array], visit: Callable[[_Tiles, tuple[int, int]], Any]
) -> _Tiles:
    members, groups = _sizes(folded)

    def bytes_of(height: int, width: int) -> int:
        tiles = _Tiles(members, groups, height, width)
        return peak_bytes(jax.make_jaxpr(lambda: visit(tiles, (0, 0)))().jaxpr)

    return _Tiles(members, groups, *_tile_shape(members, groups, tiling.chunk_size, bytes_of))


def walk(
    kernel: FlatKernel,
    tiling: Tiling,
    folded: Sequence[Array],
    key: Array | None,
    real_groups: Array | None = None,
) -> Any:
    """Visit the folded batch tile by tile, up to the last of its `real_groups`."""
    members, groups = _sizes(folded)

    def visit(tiles: _Tiles, corner: tuple[Any, Any], folded: Sequence[Array] = folded) -> Any:
        return jax.tree.map(
            lambda x: jnp.broadcast_to(x, (tiles.height, tiles.width, *x.shape[2:])),
            kernel(tiles.fields(tiling, folded, corner), key),
        )

    def blank(x: jax.ShapeDtypeStruct) -> Array:
        return jnp.zeros((members, groups, *x.shape[2:]), x.dtype)

    if members * groups == 0:
        stand_ins = [jnp.ones((1, 1, *value.shape[2:])) for value in folded]
        one = _Tiles(1, 1, 1, 1)
        return jax.tree.map(blank, jax.eval_shape(lambda: visit(one, (0, 0), stand_ins)))
    tiles = _fitted(tiling, folded, visit)
    if tiles.count(groups) == 1:
        return visit(tiles, (0, 0))
    real = groups if real_groups is None else real_groups

    def step(index: Array, results: Any) -> Any:
        corner, _ = tiles.corner(index, real)
        return jax.tree.map(functools.partial(_stored, corner), results, visit(tiles, corner))

    blanks = jax.tree.map(blank, jax.eval_shape(lambda: visit(tiles, (0, 0))))
    return lax.fori_loop(0, tiles.count(real), step, blanks)


def _stored(corner: tuple[Array, Array], whole: Array, part: Array) -> Array:
    # Along an axis of length 1 the corner is clamped to 0.
    rest = (jnp.zeros_like(corner[0]),) * (whole.ndim - 2)
    return lax.dynamic_update_slice(whole, part, (*corner, *rest))


def sum_over_batch(
    adjoint: Adjoint, tiling: Tiling, values: Sequence[Array], cotangent: Array, wanted: list[int]
) -> list[Array]:
    """The cotangents of the `wanted` fields. Each tile adds its share, and keeps nothing else."""
    layout, folded = tiling.layout(values), tiling.fold(values)
    arrays = [*folded, layout.fold(cotangent, is_schedule=False)]

    def own_share(arrays: list[Array], _: None = None) -> list[Array]:
        return _sum_over_tiles(adjoint, tiling, arrays[:-1], arrays[-1], wanted)

    if (axis := _axis_to_divide(folded)) is None or (mesh := find_mesh()) is None:
        sums = own_share(arrays)
    else:
        shares = split_over_devices(own_share, arrays, None, axis, mesh, last_is_weight=True)
        sums = [_summed_like(x, folded[index]) for x, index in zip(shares, wanted, strict=True)]

    def unfolded(total: Array, index: int) -> Array:
        fold = functools.partial(layout.fold, is_schedule=tiling.fields[index].is_schedule)
        return jax.linear_transpose(fold, values[index])(total)[0]

    return list(map(unfolded, sums, wanted))


def _sum_over_tiles(
    adjoint: Adjoint, tiling: Tiling, folded: list[Array], cotangent: Array, wanted: list[int]
) -> list[Array]:
    def visit(tiles: _Tiles, corner: tuple[Any, Any], is_new: Any = True) -> list[Array]:
        weights = jnp.where(is_new, tiles.part(cotangent, corner), 0.0)
        found = adjoint(tiles.fields(tiling, folded, corner), weights)
        parts = (found[i] if tiling.per_member[i] else found[i][None] for i in wanted)
        return [_summed_like(x, folded[i]) for x, i in zip(parts, wanted, strict=True)]

    zeros = [jnp.zeros_like(folded[index]) for index in wanted]
    if not cotangent.size:
        return zeros
    tiles = _fitted(tiling, folded, visit)

    def step(index: Array, sums: list[Array]) -> list[Array]:
        corner, is_new = tiles.corner(index, tiles.groups)
        pairs = zip(sums, visit(tiles, corner, is_new), strict=True)
        return [_stored(corner, whole, tiles.part(whole, corner) + part) for whole, part in pairs]

    return lax.fori_loop(0, tiles.count(tiles.groups), step, zeros)


def _summed_like(x: Array, folded: Array) -> Array:
    """Sum over the members or the groups if they share the field `folded`."""
    return x.sum([axis for axis in (0, 1) if folded.shape[axis] == 1], keepdims=True)


def _tile_shape(
    members: int, groups: int, chunk_size: int, bytes_of: Callable[[int, int], int]
) -> tuple[int, int]:
    """The members and groups in a tile. On an accelerator it shrinks until it fits the budget."""
    height = _even_share(members, _MOST_MEMBERS)
    width = _even_share(groups, max(1, min(chunk_size, 64 * chunk_size // height)))
    if jax.default_backend() == "cpu":
        return height, width
    while height * width > 1 and (share := tile_budget() / max(bytes_of(height, width), 1)) < 1:
        # Members go last, since each share of them repeats the group's solve.
        if width > 1:
            width = _even_share(groups, max(1, int(0.9 * share * width)))
        else:
            height = _even_share(members, max(1, int(min(share, 0.5) * height)))
    return height, width


def _even_share(total: int, most: int) -> int:
    """The size of the fewest equal parts, of at most `most`, that cover `total`."""
    if total <= most:
        return max(total, 1)
    size = -(-total // -(-total // most))
    return min(most, -(-size // 8) * 8) if size > 16 else size
