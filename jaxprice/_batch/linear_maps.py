"""A batch's first derivative as one primitive, so that JAX's transposition finds the gradient.

The primitive is traced only once it is lowered, when it is known what was asked for. A gradient is
one walk in reverse mode. Everything else, such as a Jacobian or a second derivative, is a sum of
partials times tangents, which JAX can transform further.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxprice._batch.walk import Tiling


@dataclasses.dataclass(frozen=True)
class LinearMap:
    """The map from some fields' tangents to the tangent of the batch's result.

    Attributes:
        tiling: The batch's fields.
        moving: The places of those that have tangents.
        by_partials: The map, given the values of all the fields.
        gradient: Its transpose, which need have no derivatives.
    """

    tiling: Tiling
    moving: tuple[int, ...]
    by_partials: Callable[[Sequence[Array], Sequence[Array]], Array]
    gradient: Callable[[Sequence[Array], Array], list[Array]]

    def __call__(self, values: Sequence[Array], tangents: Sequence[Array]) -> Array:
        return _apply(self, False, values, tangents)[0]


def _apply(
    linear: LinearMap, transposed: bool, values: Sequence[Array], vectors: Sequence[Array]
) -> list[Array]:
    pairs = zip(linear.tiling.fields, values, strict=True)
    # This sum is never computed. It has the type of the batch's result, with its sharding.
    result = functools.reduce(jnp.add, (x.sum(-1) if f.is_schedule else x for f, x in pairs))
    likes = [values[index] for index in linear.moving] if transposed else [result]
    kinds = tuple(jax.typeof(x).to_tangent_aval() for x in likes)
    return _map.bind(*values, *vectors, linear=linear, transposed=transposed, kinds=kinds)


def _split(linear: LinearMap, operands: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    count = len(linear.tiling.fields)
    return list(operands[:count]), list(operands[count:])


def _evaluate(*operands: Array, linear: LinearMap, transposed: bool, **_: Any) -> list[Array]:
    values, vectors = _split(linear, operands)
    return (
        linear.gradient(values, *vectors) if transposed else [linear.by_partials(values, vectors)]
    )


def _by_partials(*operands: Array, linear: LinearMap, transposed: bool, **_: Any) -> list[Array]:
    values, vectors = _split(linear, operands)
    change = functools.partial(linear.by_partials, values)
    if not transposed:
        return [change(vectors)]
    return jax.vjp(change, [values[index] for index in linear.moving])[1](*vectors)[0]


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> Any:
    linear, transposed = params["linear"], params["transposed"]
    moving = {index: x for index, x in enumerate(tangents) if not isinstance(x, ad.Zero)}
    values, vectors = _split(linear, primals)
    if min(moving) >= len(values):
        changes = [ad.instantiate_zeros(x) for x in tangents[len(values) :]]
        return tuple(_apply(linear, transposed, values, x) for x in (vectors, changes))

    def of_moving(moved: dict[int, Array]) -> list[Array]:
        return _by_partials(*(moved.get(index, x) for index, x in enumerate(primals)), **params)

    return jax.jvp(of_moving, ({index: primals[index] for index in moving},), (moving,))


def _transpose(
    cotangents: Sequence[Any], *operands: Any, linear: LinearMap, transposed: bool, **_: Any
) -> list[Array | None]:
    values, vectors = _split(linear, operands)
    found = _apply(linear, not transposed, values, [ad.instantiate_zeros(x) for x in cotangents])
    pairs = zip(found, vectors, strict=True)
    return [None] * len(values) + [x if ad.is_undefined_primal(v) else None for x, v in pairs]


def _batched(operands: Sequence[Array], axes: Sequence[int | None], **params: Any) -> Any:
    """Mapped values make a larger batch. Mapped vectors alone, as in a Jacobian, share partials."""
    linear, transposed = params["linear"], params["transposed"]
    (values, vectors), (of_values, of_vectors) = _split(linear, operands), _split(linear, axes)
    if all(axis is None for axis in of_values):
        results = jax.vmap(functools.partial(_by_partials, **params), tuple(axes))(*operands)
        return results, [0] * len(results)
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)

    def in_front(x: Array, axis: int | None) -> Array:
        return jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)

    # A field needs the axis if its tangent has it, or if each element is to get its own gradient.
    own = {i for n, i in enumerate(linear.moving) if transposed or of_vectors[n] is not None}
    is_mapped = [axis is not None or index in own for index, axis in enumerate(of_values)]
    values = [
        in_front(x, axis) if mapped else x
        for x, axis, mapped in zip(values, of_values, is_mapped, strict=True)
    ]
    wider = linear.tiling.with_mapped_axis(values, is_mapped)
    if transposed:
        found = _apply(linear, True, wider, [in_front(vectors[0], of_vectors[0])])
        results = [x.reshape(values[i].shape) for x, i in zip(found, linear.moving, strict=True)]
        return results, [0] * len(results)
    tangents = [
        in_front(x, axis).reshape(wider[index].shape) if is_mapped[index] else x
        for x, axis, index in zip(vectors, of_vectors, linear.moving, strict=True)
    ]
    return _apply(linear, False, wider, tangents), [0]


_map = Primitive("first_derivative")
_map.multiple_results = True
_map.def_impl(_evaluate)
_map.def_abstract_eval(lambda *_, kinds, **__: kinds)
mlir.register_lowering(_map, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_map] = _jvp
ad.primitive_transposes[_map] = _transpose
batching.primitive_batchers[_map] = _batched
