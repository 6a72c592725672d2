"""A function with its own rule for `vmap`.

`jax.custom_batching.custom_vmap` hides its function from JAX's removal of dead code, so whatever
a caller leaves unused would still be lowered.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval

Rule = Callable[[list[Array], list[bool]], Any]
"""Maps arguments, and which have the mapped axis in front, to results that all have it in front.

It may return `None`, to leave the case to JAX."""


def with_vmap_rule(function: Callable[..., Any], rule: Rule, *arguments: Array) -> Any:
    """`function(*arguments)`, which under `vmap` is `rule`. An unused argument is never mapped."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    structure = jax.tree.structure(shapes)
    # The rule runs later, when a traced value that the function closes over would be stale.
    if any(isinstance(x, jax.core.Tracer) for x in program.consts):
        return jax.tree.unflatten(structure, jaxpr_as_fun(program)(*arguments))
    kept = tuple(range(structure.num_leaves))
    results = _call.bind(*arguments, program=_pruned(program, kept), rule=rule, kept=kept)
    return jax.tree.unflatten(structure, results)


def _pruned(program: ClosedJaxpr, kept: Sequence[int]) -> ClosedJaxpr:
    used = [index in kept for index in range(len(program.out_avals))]
    jaxpr, _ = partial_eval.dce_jaxpr(program.jaxpr, used, instantiate=True)
    return ClosedJaxpr(jaxpr, program.consts)


def _evaluate(*arguments: Array, program: ClosedJaxpr, **_: Any) -> list[Array]:
    return jaxpr_as_fun(program)(*arguments)


def _batched(
    arguments: Sequence[Array],
    axes: Sequence[int | None],
    *,
    program: ClosedJaxpr,
    rule: Rule,
    kept: tuple[int, ...],
) -> tuple[list[Array], list[int | None]]:
    _, is_used = partial_eval.dce_jaxpr(program.jaxpr, True)
    moved, is_mapped = [], []
    for x, axis, used in zip(arguments, axes, is_used, strict=True):
        if axis is not None:
            x = jnp.moveaxis(x, axis, 0)
            x = x if used else jnp.zeros(x.shape[1:], x.dtype)
        moved.append(x)
        is_mapped.append(axis is not None and used)
    if not any(is_mapped):
        return _call.bind(*moved, program=program, rule=rule, kept=kept), [None] * len(kept)
    if (results := rule(moved, is_mapped)) is None:
        in_axes = tuple(0 if mapped else None for mapped in is_mapped)
        return jax.vmap(jaxpr_as_fun(program), in_axes)(*moved), [0] * len(kept)
    return [jax.tree.leaves(results)[index] for index in kept], [0] * len(kept)


def _jvp(primals: Any, tangents: Any, *, program: ClosedJaxpr, **_: Any) -> Any:
    tangents = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(jaxpr_as_fun(program), tuple(primals), tangents)


def _without_dead_code(used: list[bool], *others: Any) -> tuple[list[bool], JaxprEqn | None]:
    # Newer versions of JAX pass the live inputs before the equation.
    step: JaxprEqn = others[-1]
    if not any(used) and not step.effects:
        return [False] * len(step.invars), None
    places = [index for index, is_used in enumerate(used) if is_used]
    changes = {
        "program": _pruned(step.params["program"], places),
        "kept": tuple(step.params["kept"][index] for index in places),
    }
    outputs = [step.outvars[index] for index in places]
    return [True] * len(step.invars), step.replace(outvars=outputs, params=step.params | changes)


_call = Primitive("with_vmap_rule")
_call.multiple_results = True
_call.def_impl(_evaluate)
# Newer versions of JAX expand some of their own operations in a step before lowering.
_call.to_lojax = _evaluate  # pyright: ignore[reportAttributeAccessIssue]
_call.def_effectful_abstract_eval(lambda *_, program, **__: (program.out_avals, program.effects))
mlir.register_lowering(_call, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_call] = _jvp
batching.primitive_batchers[_call] = _batched
partial_eval.dce_rules[_call] = _without_dead_code
