"""Reverse mode as the transpose of forward mode, step by step.

The program of `jax.jvp` is linear in the tangents. Its steps that touch no tangent are run as they
are, and the others are transposed, last first. So the result is that of forward mode, to rounding,
whatever rules the function has for its derivatives. Two things differ from `jax.vjp`:

- A loop may have a computed length. It is rewound from checkpoints.
- A cotangent of zero stays zero, whatever multiplies it. So, as in forward mode, a NaN in the
  unused branch of a `where` does no harm.

Throughout, a tangent has the value `None`, and so has a cotangent that is known to be zero.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, primitives

from jaxprice._runtime.kernels import ONE_KERNEL, as_one_kernel
from jaxprice._runtime.reverse import programs
from jaxprice._runtime.reverse.adjoints import tangent_of, transposing
from jaxprice._runtime.reverse.checkpoints import Loop, record

_Values = list[Any]
_Back = Callable[[_Values, _Values], _Values]
"""Maps the cotangents of the outputs, and those of the inputs so far, to the latter's new sums."""


def pull_back(
    function: Callable[[list[Array]], Array], inputs: list[Array]
) -> tuple[Array, Callable[[Array], list[Array]]]:
    """`function(inputs)`, and the map from its cotangent to those of the inputs."""
    with transposing(True):
        program = jax.make_jaxpr(lambda x: jax.jvp(function, (inputs,), (x,)))(inputs)
    unknown = [None] * len(inputs)
    (value, _), back = _run(program, unknown, taping=True)
    return value, lambda cotangent: _or_zeros(back([None, cotangent], unknown), inputs)


def _run(
    program: ClosedJaxpr, inputs: _Values, taping: bool, outputs: Sequence[Any] = ()
) -> tuple[_Values, _Back]:
    """Run all but the linear steps. Only with `taping` can those be transposed afterwards.

    Any `outputs` that are known already are used, so that the steps behind them may be dropped.
    """
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *inputs], strict=True))
    pairs = zip(jaxpr.outvars, outputs, strict=False)
    known = {x: value for x, value in pairs if value is not None and not isinstance(x, Literal)}
    linear_steps = []

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for step in jaxpr.eqns:
        operands = [read(x) for x in step.invars]
        with step.ctx.manager:
            if any(x is None for x in operands):
                results, back = _linear_step(step, operands, taping)
                linear_steps.append((step, back))
            else:
                results = _bind(step, operands)
        values.update((x, known.get(x, y)) for x, y in zip(step.outvars, results, strict=True))

    def transposed(cotangents: _Values, so_far: _Values) -> _Values:
        sums: dict[Any, Any] = {}

        def add(atoms: Any, amounts: _Values) -> None:
            for atom, amount in zip(atoms, amounts, strict=True):
                if amount is not None and read(atom) is None:
                    sums[atom] = _plus(sums.get(atom), amount)

        def take(atoms: Any) -> _Values:
            return [None if isinstance(x, Literal) else sums.pop(x, None) for x in atoms]

        add(jaxpr.invars, so_far)
        add(jaxpr.outvars, cotangents)
        for step, back in reversed(linear_steps):
            if jax.tree.leaves(arriving := take(step.outvars)):
                with step.ctx.manager:
                    add(step.invars, back(arriving, take(step.invars)))
        return take(jaxpr.invars)

    return [read(x) for x in jaxpr.outvars], transposed


def _bind(step: JaxprEqn, operands: Sequence[Any]) -> _Values:
    # Other calls cannot be bound from their traced form, and their rules are no longer needed.
    if step.primitive is not primitives.jit_p and (program := programs.called_by(step)) is not None:
        return _run(program, list(operands), taping=False)[0]
    results = step.primitive.bind(*operands, **step.params)
    return list(results) if step.primitive.multiple_results else [results]


def _linear_step(step: JaxprEqn, operands: _Values, taping: bool) -> tuple[_Values, _Back]:
    if step.params.get("name") == ONE_KERNEL:
        return _one_kernel(step.params["jaxpr"], operands)
    if (program := programs.called_by(step) or programs.as_plain_loop(step)) is not None:
        return _run(program, operands, taping)
    if step.primitive is primitives.while_p:
        return _loop(step, operands, taping)
    if step.primitive is primitives.cond_p:
        return _choice(step, operands, taping)

    def back(cotangents: _Values, so_far: _Values) -> _Values:
        if step.primitive is primitives.dynamic_slice_p and so_far[0] is not None:
            # In place, or a loop over rows would add up a whole array for each.
            part = cotangents[0] + _bind(step, [so_far[0], *operands[1:]])[0]
            whole = primitives.dynamic_update_slice_p.bind(so_far[0], part, *operands[1:])
            return [whole, *so_far[1:]]
        return list(map(_plus, so_far, _transposed(step, operands, cotangents)))

    return [None] * len(step.outvars), back


def _transposed(step: JaxprEqn, operands: _Values, cotangents: _Values) -> _Values:
    """The cotangents of one primitive's operands."""
    cotangents = _or_zeros(cotangents, programs.shapes_of(step.outvars))
    if step.primitive is tangent_of:
        *primals, _ = jax.tree.unflatten(step.params["layout"], operands)
        found = jax.tree.leaves(step.params["adjoint"](*primals, *cotangents))
        return [None] * (len(operands) - len(found)) + found
    pairs = zip(operands, programs.shapes_of(step.invars), strict=True)
    shapes = [shape if x is None else None for x, shape in pairs]

    def pulled(operands: _Values, cotangents: _Values) -> _Values:
        def of_tangents(tangents: _Values) -> _Values:
            return _bind(
                step, [t if x is None else x for x, t in zip(operands, tangents, strict=True)]
            )

        return jax.linear_transpose(of_tangents, shapes)(cotangents)[0]

    is_product = step.primitive in (primitives.mul_p, primitives.div_p)
    if is_product and not any(isinstance(x, Literal) for x in step.invars):
        (cotangent,), (factor,) = cotangents, [x for x in operands if x is not None]
        product = cotangent * factor if step.primitive is primitives.mul_p else cotangent / factor
        product = jnp.where(cotangent == 0, 0, product)
        return [None if x is None else _summed_to(product, x.shape) for x in shapes]
    if step.primitive is primitives.dot_general_p:
        # A factor that is not finite spoils only the sums in which its cotangent is not zero.
        finite = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), operands)
        others = jax.tree.map(lambda x: (~jnp.isfinite(x)).astype(x.dtype), operands)
        spoiled = pulled(others, [(x != 0).astype(x.dtype) for x in cotangents])
        return jax.tree.map(
            lambda x, flag: jnp.where(flag != 0, jnp.nan, x), pulled(finite, cotangents), spoiled
        )
    return pulled(operands, cotangents)


def _split(
    branch: ClosedJaxpr, inputs: _Values, cotangents: _Values, shapes: _Values
) -> tuple[programs.Traced, programs.Traced]:
    """A branch's way out, which also returns its residuals, and the way back that needs them."""
    ways_back = []

    def way_out() -> tuple[_Values, _Values]:
        results, back = _run(branch, inputs, taping=True)
        ways_back.append(
            programs.Traced(lambda *x: _or_zeros(back(*x), shapes), cotangents, shapes)
        )
        return _only(results, [x is None for x in cotangents]), ways_back[0].release_closure(inputs)

    return programs.Traced(way_out), ways_back[0]


def _choice(step: JaxprEqn, operands: _Values, taping: bool) -> tuple[_Values, _Back]:
    """A `cond`. Each branch also returns its residuals, and zeros for those of the others."""
    (index, *inputs), branches = operands, step.params["branches"]
    is_linear = programs.reached_by(step, [x is None for x in operands])

    def results_of(branch: ClosedJaxpr) -> _Values:
        return _only(_run(branch, inputs, taping=False)[0], [not x for x in is_linear])

    if not taping:
        return lax.switch(
            index, [functools.partial(results_of, x) for x in branches]
        ), lambda *_: []
    shapes = _only(programs.shapes_of(step.invars[1:]), [x is None for x in inputs])
    arriving = _only(programs.shapes_of(step.outvars), is_linear)
    ways = [_split(branch, inputs, arriving, shapes) for branch in branches]

    def taken(own: programs.Traced) -> tuple[_Values, list[_Values]]:
        results, residuals = own()
        return results, [residuals if out is own else _zeros(out.shapes[1]) for out, _ in ways]

    results, residuals = lax.switch(index, [functools.partial(taken, out) for out, _ in ways])

    def back(cotangents: _Values, so_far: _Values) -> _Values:
        cotangents = _or_zeros(cotangents, arriving)
        sums, pairs = (cotangents, _or_zeros(so_far[1:], shapes)), zip(ways, residuals, strict=True)
        calls = [functools.partial(way_back, *sums, closure=x) for (_, way_back), x in pairs]
        return [None, *lax.switch(index, calls)]

    return results, back


def _one_kernel(program: ClosedJaxpr, operands: _Values) -> tuple[_Values, _Back]:
    """A call that is compiled into one kernel. So is the way back, which runs it again."""

    def back(cotangents: _Values, so_far: _Values) -> _Values:
        nothing = [None] * len(operands)
        sums = programs.Traced(lambda: _run(program, operands, taping=True)[1](cotangents, nothing))
        return list(map(_plus, so_far, as_one_kernel(sums)))

    return as_one_kernel(programs.Traced(lambda: _run(program, operands, False)[0])), back


def _loop(step: JaxprEqn, operands: _Values, taping: bool) -> tuple[_Values, _Back]:
    """A `while_loop`. The way back takes each pass again, between the states before and after."""
    test, body = step.params["cond_jaxpr"], step.params["body_jaxpr"]
    start = step.params["cond_nconsts"]
    end = start + step.params["body_nconsts"]
    fixed, is_linear = operands[start:end], programs.reached_by(step, [x is None for x in operands])
    is_known = [not x for x in is_linear]
    first = jax.tree.map(jnp.asarray, _only(operands[end:], is_known))

    def goes_on(state: _Values) -> Array:
        return _run(test, operands[:start] + state, taping=False)[0][0]

    advance = programs.Traced(lambda x: _only(_run(body, fixed + x, False)[0], is_known), first)
    if not taping:
        return lax.while_loop(goes_on, advance, first), lambda *_: []
    shapes = _only(programs.shapes_of(body.jaxpr.invars), [x is None for x in fixed] + is_linear)

    def pass_back(before: _Values, after: _Values, sums: _Values) -> _Values:
        transposed = _run(body, fixed + before, taping=True, outputs=after)[1]
        so_far = sums[: len(fixed)] + [None] * len(before)
        return _or_zeros(transposed(sums[len(fixed) :], so_far), shapes)

    loop = Loop(goes_on, advance, first, *programs.counters(step))
    last, rewind = record(loop, programs.Traced(pass_back, first, first, shapes))

    def back(cotangents: _Values, so_far: _Values) -> _Values:
        sums = rewind(_or_zeros(so_far[start:end] + cotangents, shapes))
        carried = map(_plus, so_far[end:], sums[len(fixed) :])
        return [*so_far[:start], *sums[: len(fixed)], *carried]

    return last, back


def _plus(a: Any, b: Any) -> Any:
    return b if a is None else a if b is None else a + b


def _summed_to(x: Array, shape: tuple[int, ...]) -> Array:
    if not shape:
        return x.sum()
    return x.sum([axis for axis, size in enumerate(shape) if size != x.shape[axis]], keepdims=True)


def _only(values: _Values, wanted: Sequence[bool]) -> _Values:
    return [x if is_wanted else None for x, is_wanted in zip(values, wanted, strict=True)]


def _zeros(shapes: Sequence[Any]) -> _Values:
    return _or_zeros([None] * len(shapes), shapes)


def _or_zeros(values: _Values, shapes: Sequence[Any]) -> _Values:
    """An array for each of the `shapes` that is not `None`."""
    return [
        None if like is None else jnp.zeros(like.shape, like.dtype) if x is None else x
        for x, like in zip(values, shapes, strict=True)
    ]
