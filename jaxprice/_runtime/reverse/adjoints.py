"""A function whose derivative has a transpose written by hand."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

# It is part of the key of JAX's caches, so no trace of one mode serves the other.
transposing = jax.make_user_context(default_value=False)


def with_adjoint(
    function: Callable[[Any, Any], tuple[Array, Any]],
    adjoint: Callable[[Any, Any, Array, Array], Any],
    inputs: Any,
    constants: Any,
) -> tuple[Array, Any]:
    """`function(inputs, constants)`. Forward mode differentiates it as it is written.

    Args:
        function: Gives an array, and any work space to use again. It closes over no traced value.
        adjoint: Maps the inputs, the constants, the array and its cotangent to the inputs'.
        inputs: A tree of floats.
        constants: A tree of whatever has no derivative, and the work space.
    """
    if not transposing.value:
        return function(inputs, constants)

    def rule(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
        result, work = function(*primals)
        arguments, layout = jax.tree.flatten((*primals, result, tangents[0]))
        kind = jax.typeof(result).to_tangent_aval()
        change = tangent_of.bind(
            *arguments, function=function, adjoint=adjoint, layout=layout, kind=kind
        )
        return (result, work), (change, work)

    marked = jax.custom_jvp(function)
    marked.defjvp(rule)
    result, work = marked(inputs, constants)
    return result, lax.stop_gradient(work)


def _forward(*arguments: Array, function: Callable[..., Any], layout: Any, **_: Any) -> Array:
    inputs, constants, _, tangents = jax.tree.unflatten(layout, arguments)
    return jax.jvp(lambda x: function(x, constants)[0], (inputs,), (tangents,))[1]


tangent_of = Primitive("tangent_of")
tangent_of.def_impl(_forward)
tangent_of.def_abstract_eval(lambda *_, kind, **__: kind)
mlir.register_lowering(tangent_of, mlir.lower_fun(_forward, multiple_results=False))
