"""Visit the states of a loop of computed length in reverse order, in a fixed amount of memory.

The passes are cut into segments. The loop keeps the state at the start of some segments, and at
every pass of the last one. On the way back each earlier segment is run again from the checkpoint
before it. A loop that ends within one segment repeats nothing, and one of up to `_CHECKPOINTS`
segments repeats each pass once.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprice._runtime.reverse.programs import Traced

State = list[Array | None]

_CHECKPOINTS = 8
# A segment's record is cleared each time its loop starts, so it should be cheap beside the passes.
_SEGMENT_BYTES, _FEWEST_PASSES, _MOST_PASSES = 2**21, 8, 32


class Loop(NamedTuple):
    """A loop over a list of arrays.

    Attributes:
        goes_on: Whether to take another pass.
        advance: Takes a pass.
        first: The state at the start.
        increments: What a pass adds to each array that is a counter, and `None` for the others.
        length: The number of passes, if it is known.
    """

    goes_on: Callable[[State], Array]
    advance: Traced
    first: State
    increments: list[int | None]
    length: int | None


class _Tape(NamedTuple):
    """The number of passes, the states of one segment, and the checkpoints."""

    passes: Array
    recent: State
    checkpoints: State | None


def record(loop: Loop, pass_back: Traced) -> tuple[State, Callable[[Any], Any]]:
    """The loop's last state, and a fold of `pass_back(before, after, totals)` from there back.

    Only those arrays are recorded that `pass_back` reads, and no counter is.
    """
    reads_before, reads_after, _ = pass_back.needs()
    flags = zip(reads_before, reads_after, loop.increments, strict=True)
    replayed = read = [bool(before or after) and step is None for before, after, step in flags]

    def of_arrays(flags: list[bool]) -> list[bool]:
        return [flag for flag, x in zip(flags, loop.first, strict=True) if x is not None]

    while True:
        (needed,) = loop.advance.needs(of_arrays(replayed))
        if replayed == (wider := [bool(a or b) for a, b in zip(replayed, needed, strict=True)]):
            break
        replayed = wider

    def with_counters(state: State, passes: Array) -> State:
        return [
            x
            if step is None or start is None
            else start + step * passes.astype(start.dtype)
            if step
            else start
            for x, start, step in zip(state, loop.first, loop.increments, strict=True)
        ]

    def handed_on(state: State) -> State:
        return [x if a and b else None for x, a, b in zip(state, read, reads_after, strict=True)]

    def visit(index: Array, before: State, carry: tuple[State, Any]) -> tuple[State, Any]:
        states = with_counters(before, index), with_counters(carry[0], index + 1)
        return handed_on(before), pass_back(*states, carry[1])

    last, tape = _run_and_keep(loop, read, replayed)
    replay = functools.partial(loop.advance, wanted=of_arrays(replayed))
    return last, lambda totals: _rewind(replay, tape, visit, (handed_on(last), totals))[1]


def _run_and_keep(loop: Loop, read: list[bool], replayed: list[bool]) -> tuple[State, _Tape]:
    first, size = loop.first, _segment_size(loop, read)
    recent = _blank(first, read, size or 0)
    if size is None or size == loop.length:
        passes, last, recent = _segment(loop.advance, lambda _, x: loop.goes_on(x), first, recent)
        return last, _Tape(passes, recent, None)

    def next_segment(carry: tuple[State, _Tape]) -> tuple[State, _Tape]:
        state, (passes, recent, checkpoints) = carry
        checkpoints = _store(checkpoints, jnp.minimum(passes // size, _CHECKPOINTS), state)
        taken, state, recent = _segment(
            loop.advance, lambda taken, x: (taken < size) & loop.goes_on(x), state, recent
        )
        return state, _Tape(passes + taken, recent, checkpoints)

    # The extra checkpoint takes the writes that are not wanted.
    tape = _Tape(jnp.zeros((), jnp.int32), recent, _blank(first, replayed, _CHECKPOINTS + 1))
    return lax.while_loop(lambda carry: loop.goes_on(carry[0]), next_segment, (first, tape))


def _rewind(
    replay: Callable[[State], State],
    tape: _Tape,
    visit: Callable[[Array, State, Any], Any],
    totals: Any,
) -> Any:
    """Fold `visit(index, state, totals)` over the passes, from the last to the first."""

    def back_through(start: Array | int, count: Array, recent: State, totals: Any) -> Any:
        def step_back(done: Array, totals: Any) -> Any:
            slot = count - 1 - done
            return visit(start + slot, _load(recent, slot), totals)

        return lax.fori_loop(jnp.zeros_like(count), count, step_back, totals)

    if tape.checkpoints is None:
        return back_through(0, tape.passes, tape.recent, totals)
    size = len(jax.tree.leaves(tape.recent)[0])
    segments = (tape.passes + size - 1) // size
    stride = (segments + _CHECKPOINTS - 1) // _CHECKPOINTS

    def run_again(segment: Array, carry: tuple[State, State, State]) -> tuple[State, State, State]:
        state, recent, checkpoints = carry
        slot = jnp.where(segment % stride == 0, segment // stride, _CHECKPOINTS)
        checkpoints = _store(checkpoints, slot, state)
        return *_segment(replay, lambda taken, _: taken < size, state, recent)[1:], checkpoints

    def previous_segment(done: Array, carry: tuple[State, State, Any]) -> tuple[State, State, Any]:
        recent, checkpoints, totals = carry
        segment = segments - 1 - done
        # A loop that outran its checkpoints runs once more from the start, to spread them out.
        slot = jnp.where((stride > 1) & (done == 1), 0, segment // stride)
        end = jnp.where(done > 0, segment + 1, 0)
        start = _load(checkpoints, slot), recent, checkpoints
        _, recent, checkpoints = lax.fori_loop(slot * stride, end, run_again, start)
        count = jnp.minimum(tape.passes - segment * size, size)
        return recent, checkpoints, back_through(segment * size, count, recent, totals)

    start = tape.recent, tape.checkpoints, totals
    return lax.fori_loop(jnp.zeros_like(segments), segments, previous_segment, start)[2]


def _segment_size(loop: Loop, is_read: list[bool]) -> int | None:
    """The passes in a segment, or `None` if the way back reads nothing."""
    read = jax.tree.leaves(list(itertools.compress(loop.first, is_read)))
    if not read:
        return None
    fitting = _SEGMENT_BYTES // max(sum(x.size * x.dtype.itemsize for x in read), 1)
    if loop.length is not None and loop.length <= max(fitting, _FEWEST_PASSES + _CHECKPOINTS):
        return max(loop.length, 1)
    return min(max(fitting, _FEWEST_PASSES), _MOST_PASSES)


def _segment(
    advance: Callable[[State], State],
    goes_on: Callable[[Array, State], Array],
    state: State,
    recent: State,
) -> tuple[Array, State, State]:
    return lax.while_loop(
        lambda carry: goes_on(*carry[:2]),
        lambda carry: (carry[0] + 1, advance(carry[1]), _store(carry[2], *carry[:2])),
        (jnp.zeros((), jnp.int32), state, recent),
    )


def _blank(state: State, wanted: list[bool], slots: int) -> State:
    pairs = zip(state, wanted, strict=True)
    return [
        jnp.zeros((slots, *x.shape), x.dtype) if x is not None and w else None for x, w in pairs
    ]


def _store(slots: Any, slot: Array, state: Any) -> State:
    return [
        None
        if rows is None
        else lax.dynamic_update_index_in_dim(rows, x, slot, 0, allow_negative_indices=False)
        for rows, x in zip(slots, state, strict=True)
    ]


def _load(slots: State, slot: Array) -> State:
    return jax.tree.map(
        lambda x: lax.dynamic_index_in_dim(x, slot, keepdims=False, allow_negative_indices=False),
        slots,
    )
