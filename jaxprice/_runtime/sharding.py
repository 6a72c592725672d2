"""Spread independent work over the devices of JAX's mesh."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AbstractMesh, AxisType, PartitionSpec


def find_mesh() -> AbstractMesh | None:
    """The mesh to divide work over, if there is one of several devices."""
    mesh = _mesh_of(())
    return None if mesh is None or mesh.size == 1 or _is_taken(mesh) else mesh


def _is_taken(mesh: AbstractMesh) -> bool:
    """Whether a `vmap` over a sharded axis has divided the work, and so forbids `shard_map`."""
    split = PartitionSpec(mesh.axis_names)
    divided = jax.shard_map(lambda x: x, mesh=mesh, in_specs=split, out_specs=split)
    try:
        jax.eval_shape(lambda: divided(jnp.zeros(mesh.size)))
    except ValueError:
        return True
    return False


def _mesh_of(tree: Any) -> AbstractMesh | None:
    """The mesh set by `jax.set_mesh`, or else that of a sharded array in `tree`.

    There is none inside a `shard_map`, which has divided the work already.
    """
    meshes = [jax.sharding.get_abstract_mesh()]
    meshes += [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(tree)]
    mesh = next((mesh for mesh in meshes if not mesh.empty), None)
    return None if mesh is None or AxisType.Manual in mesh.axis_types else mesh


def with_automatic_sharding(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let `function` reshape and mix arrays freely, also on a mesh with explicit axes.

    Its results are then split as its most divided argument is, where their shapes allow.
    """

    def call(*arguments: Any) -> Any:
        mesh = _mesh_of(arguments)
        if mesh is None:
            return function(*arguments)
        with jax.sharding.use_abstract_mesh(mesh):
            if AxisType.Explicit not in mesh.axis_types:
                return function(*arguments)
            kinds = [jax.typeof(x) for x in jax.tree.leaves(arguments)]
            lead = max(kinds, key=lambda kind: (any(kind.sharding.spec), kind.size))

            def spec_of(result: jax.ShapeDtypeStruct) -> PartitionSpec:
                fits = result.shape[: lead.ndim] == lead.shape
                return lead.sharding.spec if fits else PartitionSpec()

            replicated = jax.sharding.auto_axes(function, out_sharding=PartitionSpec())
            specs = jax.tree.map(spec_of, jax.eval_shape(replicated, *arguments))
            return jax.sharding.auto_axes(function, out_sharding=specs)(*arguments)

    return call


def split_over_devices(
    function: Callable[[list[Array], Any], Any],
    arrays: list[Array],
    whole: Any,
    axis: int,
    mesh: AbstractMesh,
    *,
    last_is_weight: bool = False,
) -> Any:
    """Run `function(arrays, whole)` on each device's share of `axis`, and join the results on it.

    An array of length 1 on that axis goes to every device, as `whole` does, and a result of
    that length gets an entry for each device. Padding repeats the last element, but has no weight.
    """
    length = max(x.shape[axis] for x in arrays)
    padded = math.ceil(length / mesh.size) * mesh.size
    split = PartitionSpec(*[None] * axis, mesh.axis_names)

    def pad(x: Array, mode: str) -> Array:
        widths = [(0, padded - length if index == axis else 0) for index in range(x.ndim)]
        return x if x.shape[axis] == 1 or padded == length else jnp.pad(x, widths, mode)

    specs = [PartitionSpec() if x.shape[axis] == 1 else split for x in arrays]
    modes = ["edge"] * (len(arrays) - 1) + ["constant" if last_is_weight else "edge"]
    results = jax.shard_map(
        function, mesh=mesh, in_specs=(specs, PartitionSpec()), out_specs=split, check_vma=False
    )(list(map(pad, arrays, modes)), whole)
    return jax.tree.map(
        lambda x: lax.slice_in_dim(x, 0, min(length, x.shape[axis]), axis=axis), results
    )


def map_over_devices(function: Callable[[Array], Any], count: int) -> Any:
    """`lax.map(function, arange(count))`, shared among the devices of the mesh if there is one."""
    indices, mesh = jnp.arange(count), find_mesh()
    if mesh is None or count == 1:
        return lax.map(function, indices)
    return split_over_devices(lambda own, _: lax.map(function, own[0]), [indices], None, 0, mesh)
