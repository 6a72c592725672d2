"""`vmap` for long jobs of unequal length, such as whole fits or grids with meshes of their own."""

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
        (own, whole), mesh = _parted(flat, is_mapped), find_mesh()
        if mesh is None or len(own[0]) < 2:
            return _each(alone, own, whole)
        return split_over_devices(functools.partial(_each, alone), own, whole, 0, mesh)

    return with_vmap_rule(alone, mapped, *flat)


def in_turn(function: Callable[[Any, Any], Any], steering: Any, rest: Any) -> Any:
    """`function(steering, rest)`. On a CPU, a `vmap` over `steering` takes its elements in turn.

    Only `steering` may set the lengths of loops. Mapped side by side, their counters would differ
    by element and each write would be a scatter, which `as_one_kernel` cannot compile.
    """
    flat, structure = jax.tree.flatten((steering, rest))
    count = len(jax.tree.leaves(steering))

    def call(alone: Callable[..., Any], flat: list[Array]) -> Any:
        def mapped(flat: list[Array], is_mapped: list[bool]) -> Any:
            if any(is_mapped[:count]):
                return call(lambda *flat: _each(alone, *_parted(flat, is_mapped)), flat)
            return call(jax.vmap(alone, tuple(0 if flag else None for flag in is_mapped)), flat)

        return with_vmap_rule(alone, mapped, *flat)

    return call(lambda *flat: function(*jax.tree.unflatten(structure, flat)), flat)


def _parted(flat: Any, is_mapped: list[bool]) -> tuple[list[Array], list[Array | None]]:
    """The mapped arguments, and all arguments with `None` in their places."""
    pairs = list(zip(flat, is_mapped, strict=True))
    return [x for x, flag in pairs if flag], [None if flag else x for x, flag in pairs]


def _each(alone: Callable[..., Any], own: list[Array], whole: list[Array | None]) -> Any:
    def one(parts: list[Array]) -> Any:
        parts = list(parts)
        return alone(*(parts.pop(0) if x is None else x for x in whole))

    return lax.map(one, own) if jax.default_backend() == "cpu" else jax.vmap(one)(own)
