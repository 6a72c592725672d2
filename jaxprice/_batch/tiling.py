"""Run a kernel over a broadcast batch, a tile at a time, with derivatives of every order.

Each result depends only on its own contract's few inputs. So every derivative is a sum of partials
times tangents, and the partials come from forward mode inside each tile. Reverse mode then stores
those partials and nothing of a grid, a tree or a path. In those products zero beats NaN, so an
invalid contract, whose partials are 0, and a withheld partial, which is NaN, spoil nothing else.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxprice._batch.layout import Layout
from jaxprice._batch.memory import peak_bytes, tile_budget
from jaxprice._runtime.batching import with_vmap_rule
from jaxprice._runtime.sharding import find_mesh, split_over_devices
from jaxprice.fields import Leaf, batch_shape, leaves
from jaxprice.numerics.products import times_or_zero
from jaxprice.numerics.tangents import no_change

Kernel = Callable[[Any, Array | None], Any]
"""Maps a tile of the inputs, and a key, to a tree of arrays with the leading axes (M, B)."""

_FlatKernel = Callable[[Sequence[Array], Array | None], Any]

_ALWAYS_PER_MEMBER = frozenset({"kind", "strike", "spot"})
_MOST_MEMBERS = 4096
# An accelerator needs far more work per step than fits a CPU's cache, if its memory allows.
_ACCELERATOR_FACTOR = 256


def over_batch(
    kernel: Kernel,
    inputs: Any,
    key: Array | None = None,
    *,
    chunk_size: int,
    shared: frozenset[str] = frozenset(),
    real_groups: Array | None = None,
) -> Any:
    """Apply `kernel` to every contract of `inputs`, a tree of inputs and arrays that broadcast.

    Contracts that differ only in the fields named in `shared` form a group, which the kernel gets
    whole. The results have the batch's shape in front. Groups beyond the first `real_groups` are
    padding, and their results mean nothing.
    """
    found, structure = leaves(inputs), jax.tree.structure(inputs)
    batch_shape(inputs)  # Its error names the fields that do not broadcast.
    fields = tuple(leaf._replace(value=None) for leaf in found)
    tiling = _Tiling(fields, shared, for_platform(chunk_size))
    values = [jnp.asarray(leaf.value, jnp.result_type(float)) for leaf in found]

    def flat_kernel(tile: Sequence[Array], key: Array | None) -> Any:
        return kernel(jax.tree.unflatten(structure, tile), key)

    if real_groups is None:
        return _differentiable(flat_kernel, tiling)(key, *values)
    # Only a bare call has padding, and it has no mesh and no derivatives.
    results = _walk(_traced_once(flat_kernel), tiling, tiling.fold(values), key, real_groups)
    return jax.tree.map(tiling.layout(values).unfold, results)


def for_platform(chunk_size: int) -> int:
    """A chunk size that suits a CPU core, scaled to the platform that JAX runs on."""
    return chunk_size if jax.default_backend() == "cpu" else chunk_size * _ACCELERATOR_FACTOR


@dataclasses.dataclass(frozen=True)
class _Tiling:
    """What each field is, which may differ within a group, and how many groups a tile holds."""

    fields: tuple[Leaf, ...]
    shared: frozenset[str]
    chunk_size: int

    @property
    def per_member(self) -> list[bool]:
        return [field.name in self.shared | _ALWAYS_PER_MEMBER for field in self.fields]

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


def _traced_once(kernel: _FlatKernel) -> _FlatKernel:
    """Under jit, asking for a tile's memory or its result's shape and running it share a trace."""
    return jax.jit(kernel, inline=True)


def _whole_batch(
    kernel: _FlatKernel, tiling: _Tiling, key: Array | None, values: Sequence[Array]
) -> Any:
    """The walk over a batch, to which `vmap` adds one more axis.

    Mapped in the ordinary way, every element would take each loop as often as the hardest does.
    """
    keys = [] if key is None else [key]

    def walk(*arguments: Array) -> Any:
        values, key = arguments[len(keys) :], arguments[0] if keys else None
        results = _over_devices(kernel, tiling, tiling.fold(values), key)
        return jax.tree.map(tiling.layout(values).unfold, results)

    def mapped(arguments: list[Array], is_mapped: list[bool]) -> Any:
        # A walk has one key.
        if keys and is_mapped[0]:
            return None
        values = tiling.with_mapped_axis(arguments[len(keys) :], is_mapped[len(keys) :])
        return _whole_batch(kernel, tiling, arguments[0] if keys else None, values)

    return with_vmap_rule(walk, mapped, *keys, *values)


def _over_devices(
    kernel: _FlatKernel, tiling: _Tiling, folded: list[Array], key: Array | None
) -> Any:
    """Give each device of the mesh its share of the batch, unless the batch is too small."""
    walk = functools.partial(_walk, kernel, tiling)
    members, groups = np.broadcast_shapes(*(value.shape[:2] for value in folded))
    mesh = find_mesh()
    if mesh is None or members * groups == 0 or (groups < mesh.size and members <= _MOST_MEMBERS):
        return walk(folded, key)
    return split_over_devices(walk, folded, key, 1 if groups >= mesh.size else 0, mesh)


def _walk(
    kernel: _FlatKernel,
    tiling: _Tiling,
    folded: Sequence[Array],
    key: Array | None,
    real_groups: Array | None = None,
) -> Any:
    """Visit the folded batch tile by tile. The last overlaps its neighbour: none is padded."""
    members, groups = np.broadcast_shapes(*(value.shape[:2] for value in folded))

    def visit(
        top: Array | int, left: Array | int, height: int, width: int, folded: Sequence[Array]
    ) -> Any:
        tile = []
        for value, per_member in zip(folded, tiling.per_member, strict=True):
            if value.shape[0] > height:
                value = lax.dynamic_slice_in_dim(value, top, height, 0)
            if value.shape[1] > width:
                value = lax.dynamic_slice_in_dim(value, left, width, 1)
            value = jnp.broadcast_to(value, (value.shape[0], width, *value.shape[2:]))
            tile.append(value if per_member else value[0])
        return jax.tree.map(
            lambda x: jnp.broadcast_to(x, (height, width, *x.shape[2:])), kernel(tile, key)
        )

    def blank(x: jax.ShapeDtypeStruct) -> Array:
        return jnp.zeros((members, groups, *x.shape[2:]), x.dtype)

    def bytes_of(height: int, width: int) -> int:
        return peak_bytes(jax.make_jaxpr(lambda: visit(0, 0, height, width, folded))().jaxpr)

    if members * groups == 0:
        stand_ins = [jnp.ones((1, 1, *value.shape[2:])) for value in folded]
        return jax.tree.map(blank, jax.eval_shape(lambda: visit(0, 0, 1, 1, stand_ins)))
    height, width = _tile_shape(members, groups, tiling.chunk_size, bytes_of)
    if (height, width) == (members, groups):
        return visit(0, 0, height, width, folded)
    rows = -(-members // height)
    columns = -(-(groups if real_groups is None else real_groups) // width)

    def step(index: Array, results: Any) -> Any:
        top = jnp.minimum(index // columns * height, members - height)
        left = jnp.minimum(index % columns * width, groups - width)

        def store(whole: Array, part: Array) -> Array:
            corner = (top, left) + (jnp.zeros_like(top),) * (whole.ndim - 2)
            return lax.dynamic_update_slice(whole, part, corner)

        return jax.tree.map(store, results, visit(top, left, height, width, folded))

    blanks = jax.tree.map(blank, jax.eval_shape(lambda: visit(0, 0, height, width, folded)))
    return lax.fori_loop(0, rows * columns, step, blanks)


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


def _differentiable(kernel: _FlatKernel, tiling: _Tiling) -> Callable[..., Any]:
    """The walk over the batch, with a derivative rule that is again such a walk."""
    traced = _traced_once(kernel)

    @jax.custom_jvp
    def run(key: Array | None, *values: Array) -> Any:
        return _whole_batch(traced, tiling, key, values)

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        key, *values = primals
        moving = {
            index: tangent if tiling.fields[index].is_schedule else tangent[..., None]
            for index, tangent in enumerate(tangents[1:])
            if not isinstance(tangent, SymbolicZero) and tiling.fields[index].name != "kind"
        }
        widths = {index: tangent.shape[-1] for index, tangent in moving.items()}
        if not sum(widths.values()):
            results = run(key, *values)
            return results, no_change(results)
        results, partials = _differentiable(_with_partials(kernel, widths), tiling)(key, *values)

        def change(result: Array, partial: Array | None) -> Any:
            if partial is None:
                return no_change(result)
            extra = tuple(range(-1 - (result.ndim - len(tiling.layout(values).shape)), -1))
            parts = jnp.split(partial, np.cumsum(list(widths.values()))[:-1], axis=-1)
            pairs = zip(parts, moving.values(), strict=True)
            return sum(times_or_zero(part, jnp.expand_dims(t, extra)).sum(-1) for part, t in pairs)

        return results, jax.tree.map(change, results, partials)

    run.defjvp(rule, symbolic_zeros=True)
    return run


def _with_partials(kernel: _FlatKernel, widths: dict[int, int]) -> _FlatKernel:
    """A kernel that also returns its partials in the moving fields, on a last axis."""
    ends = np.cumsum(list(widths.values()))

    def extended(tile: Sequence[Array], key: Array | None) -> Any:
        def of_moving(*moving: Array) -> Any:
            replaced = dict(zip(widths, moving, strict=True))
            return kernel([replaced.get(index, value) for index, value in enumerate(tile)], key)

        def along(direction: Array) -> Any:
            primals = [tile[index] for index in widths]
            parts = jnp.split(direction, ends[:-1])
            tangents = [jnp.broadcast_to(p, x.shape) for p, x in zip(parts, primals, strict=True)]
            results, partials = jax.jvp(of_moving, primals, tangents)
            return results, jax.tree.map(
                lambda x: None if x.dtype == jax.dtypes.float0 else x, partials
            )

        return jax.vmap(along, out_axes=(None, -1))(jnp.eye(ends[-1]))

    return extended
