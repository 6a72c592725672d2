"""`vmap` for long jobs of unequal length, such as whole fits."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from jaxprice._runtime.batching import with_vmap_rule
from jaxprice._runtime.sharding import find_mesh, split_over_devices


def as_own_job(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`. Under `vmap`, the mesh's devices each take a share of the elements.

    A CPU then runs its share one after another, so that no element loops as long as the slowest.
    An accelerator runs them side by side.
    """
    flat, structure = jax.tree.flatten(arguments)

    def alone(*flat: Array) -> Any:
        return function(*jax.tree.unflatten(structure, flat))

    def mapped(flat: list[Array], is_mapped: list[bool]) -> Any:
        def each(own: list[Array], whole: list[Array | None]) -> Any:
            def one(parts: list[Array]) -> Any:
                parts = list(parts)
                return alone(*(parts.pop(0) if x is None else x for x in whole))

            is_cpu = jax.default_backend() == "cpu"
            return (functools.partial(lax.map, one) if is_cpu else jax.vmap(one))(own)

        own = [x for x, flag in zip(flat, is_mapped, strict=True) if flag]
        whole = [None if flag else x for x, flag in zip(flat, is_mapped, strict=True)]
        mesh = find_mesh()
        if mesh is None or len(own[0]) < 2:
            return each(own, whole)
        return split_over_devices(each, own, whole, 0, mesh)

    return with_vmap_rule(alone, mapped, *flat)
