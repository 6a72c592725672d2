"""Questions about a traced program, and its loops and calls in one plain form."""

import itertools
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun, primitives
from jax.interpreters import partial_eval

_CALLED = {
    primitives.jit_p: "jaxpr",
    primitives.remat_p: "jaxpr",
    primitives.closed_call_p: "call_jaxpr",
    primitives.custom_jvp_call_p: "call_jaxpr",
    primitives.custom_vjp_call_p: "call_jaxpr",
}
_reached: "weakref.WeakKeyDictionary[Jaxpr, dict[Any, list[bool]]]" = weakref.WeakKeyDictionary()


def called_by(step: JaxprEqn) -> ClosedJaxpr | None:
    """The program that a step does no more than call."""
    if step.primitive not in _CALLED:
        return None
    program = step.params[_CALLED[step.primitive]]
    return ClosedJaxpr(program, ()) if isinstance(program, Jaxpr) else program


def reached(program: ClosedJaxpr, sources: Sequence[bool]) -> list[bool]:
    """Which outputs depend on the inputs that are `sources`."""
    jaxpr, known = program.jaxpr, _reached.setdefault(program.jaxpr, {})
    if (key := tuple(sources)) not in known:
        found = {x for x, is_source in zip(jaxpr.invars, sources, strict=True) if is_source}

        def flags(atoms: Any) -> list[bool]:
            return [not isinstance(x, Literal) and x in found for x in atoms]

        for step in jaxpr.eqns:
            if any(inputs := flags(step.invars)):
                pairs = zip(step.outvars, reached_by(step, inputs), strict=True)
                found.update(x for x, is_reached in pairs if is_reached)
        known[key] = flags(jaxpr.outvars)
    return known[key]


def reached_by(step: JaxprEqn, sources: list[bool]) -> list[bool]:
    """The same for one step."""
    params = step.params
    if (program := called_by(step)) is not None:
        return reached(program, sources)
    if step.primitive is primitives.cond_p:
        by_branch = (reached(branch, sources[1:]) for branch in params["branches"])
        return [any(flags) for flags in zip(*by_branch, strict=True)]
    if step.primitive is primitives.while_p:
        body, sources = params["body_jaxpr"], sources[params["cond_nconsts"] :]
        start, end = params["body_nconsts"], len(sources)
    elif step.primitive is primitives.scan_p:
        body, (start, carried) = params["jaxpr"], _scan_counts(params, len(sources))
        end = start + carried
    else:
        return [True] * len(step.outvars)
    while True:
        found = reached(body, sources)
        carried = [a or b for a, b in zip(sources[start:end], found, strict=False)]
        if carried == sources[start:end]:
            return carried + found[end - start :]
        sources = [*sources[:start], *carried, *sources[end:]]


def as_plain_loop(step: JaxprEqn) -> ClosedJaxpr | None:
    """A scan, or a loop whose lanes stop one by one, as a program with an ordinary loop."""
    if step.primitive is primitives.scan_p:
        function = _scan_by_index
    elif step.primitive is primitives.while_p and step.params["cond_jaxpr"].out_avals[0].shape:
        function = _loop_with_masks
    else:
        return None
    return jax.make_jaxpr(lambda *x: function(x, **step.params))(*shapes_of(step.invars))


def _scan_counts(params: dict[str, Any], inputs: int) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many are carried."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    # Newer versions of JAX describe the inputs by a tree.
    constants, carried, _ = params["ft_in"].update(list(range(inputs))).unpack()
    return len(list(constants)), len(list(carried))


def _scan_by_index(
    inputs: Sequence[Array],
    *,
    jaxpr: ClosedJaxpr,
    length: int,
    reverse: bool,
    **params: Any,
) -> list[Array]:
    num_consts, num_carry = _scan_counts(params, len(inputs))
    end = num_consts + num_carry

    def advance(state: tuple[Array, list[Array], list[Array]]) -> Any:
        done, carried, stacked = state
        index, plain = length - 1 - done if reverse else done, {"allow_negative_indices": False}
        rows = [lax.dynamic_index_in_dim(x, index, 0, False, **plain) for x in inputs[end:]]
        found = jaxpr_as_fun(jaxpr)(*inputs[:num_consts], *carried, *rows)
        pairs = zip(stacked, found[num_carry:], strict=True)
        stacked = [lax.dynamic_update_index_in_dim(x, row, index, 0, **plain) for x, row in pairs]
        return done + 1, found[:num_carry], stacked

    stacked = [jnp.zeros((length, *x.shape), x.dtype) for x in jaxpr.out_avals[num_carry:]]
    state = np.int32(0), list(inputs[num_consts:end]), stacked
    if length:
        state = lax.while_loop(lambda state: state[0] < length, advance, state)
    return state[1] + state[2]


def _loop_with_masks(
    inputs: Sequence[Array],
    *,
    cond_jaxpr: ClosedJaxpr,
    body_jaxpr: ClosedJaxpr,
    cond_nconsts: int,
    body_nconsts: int,
) -> list[Array]:
    end = cond_nconsts + body_nconsts

    def lanes(state: list[Array]) -> Array:
        return jaxpr_as_fun(cond_jaxpr)(*inputs[:cond_nconsts], *state)[0]

    def advance(state: list[Array]) -> list[Array]:
        busy, found = lanes(state), jaxpr_as_fun(body_jaxpr)(*inputs[cond_nconsts:end], *state)
        return [
            jnp.where(jnp.expand_dims(busy, range(busy.ndim, old.ndim)), new, old)
            for new, old in zip(found, state, strict=True)
        ]

    return lax.while_loop(lambda state: lanes(state).any(), advance, list(inputs[end:]))


def counters(loop: JaxprEqn) -> tuple[list[int | None], int | None]:
    """The constant, if any, that a pass adds to each value, and the passes if they are known."""
    test, body = (loop.params[name].jaxpr for name in ("cond_jaxpr", "body_jaxpr"))
    makers, size = {x: step for step in body.eqns for x in step.outvars}, len(loop.outvars)

    def constant(step: JaxprEqn | None, primitive: Any, left: Any) -> int | None:
        """n, if the step is `primitive(left, n)` for a whole number n."""
        if step is None or step.primitive is not primitive or step.invars[0] is not left:
            return None
        right = step.invars[1]
        is_whole = jnp.issubdtype(left.aval.dtype, jnp.integer)
        return int(right.val) if is_whole and isinstance(right, Literal) else None

    def increment(before: Any, after: Any) -> int | None:
        maker = None if isinstance(after, Literal) else makers.get(after)
        return 0 if after is before else constant(maker, primitives.add_p, before)

    increments, first = list(map(increment, body.invars[-size:], body.outvars)), loop.invars[-size]
    bound = constant(
        test.eqns[0] if len(test.eqns) == 1 else None, primitives.lt_p, test.invars[-size]
    )
    if bound is None or increments[0] != 1 or not isinstance(first, Literal):
        return increments, None
    return increments, bound - int(first.val)


class Traced:
    """A function that is traced once, and may then be asked for only some of its results."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        program, self.shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        kept = [False] * len(program.consts) + [True] * len(program.in_avals)
        every = [True] * len(program.out_avals)
        self._jaxpr, used, _ = partial_eval.dce_jaxpr_consts(program.jaxpr, every, instantiate=kept)
        self._closure: list[Any] = list(itertools.compress(program.consts, used))
        self._arguments = jax.tree.structure(arguments)

    def needs(self, wanted: Sequence[bool] | bool = True) -> Any:
        """The arguments, each array replaced by whether the `wanted` results depend on it."""
        _, used = partial_eval.dce_jaxpr(self._jaxpr, wanted)
        return jax.tree.unflatten(self._arguments, used)

    def release_closure(self, but: Sequence[Any]) -> list[Array]:
        """The traced values that it closes over, `but` for some. A call must now supply them."""
        kept = {id(x) for x in but}
        is_released = [isinstance(x, Tracer) and id(x) not in kept for x in self._closure]
        released = list(itertools.compress(self._closure, is_released))
        self._closure = [None if r else x for x, r in zip(self._closure, is_released, strict=True)]
        return released

    def __call__(
        self, *arguments: Any, wanted: Sequence[bool] | None = None, closure: Sequence[Array] = ()
    ) -> Any:
        """The results, or `None` for those not wanted. An argument not needed may be `None`."""
        structure, supplied = jax.tree.structure(self.shapes), iter(closure)
        wanted = [True] * structure.num_leaves if wanted is None else wanted
        jaxpr, used = partial_eval.dce_jaxpr(self._jaxpr, wanted)
        constants = [next(supplied) if x is None else x for x in self._closure]
        inputs = itertools.compress(self._arguments.flatten_up_to(arguments), used)
        found = iter(jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))(*inputs))
        return jax.tree.unflatten(structure, [next(found) if x else None for x in wanted])


def shapes_of(atoms: Any) -> list[jax.ShapeDtypeStruct]:
    """Stand-ins for the variables of a program."""
    return [
        jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype, weak_type=x.aval.weak_type) for x in atoms
    ]
