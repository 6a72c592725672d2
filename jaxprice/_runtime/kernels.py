"""A hint that makes short loops fast on a CPU."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata

_Result = TypeVar("_Result")

ONE_KERNEL = "one_kernel"


def as_one_kernel(function: Callable[..., _Result], *arguments: Any) -> _Result:
    """`function(*arguments)`, compiled into a single CPU kernel.

    XLA otherwise dispatches each operation of each pass of a loop by itself, which costs more than
    a row of a grid does. These are the marks that it puts on the loops it judges small. They change
    no result, and the function must hold only arithmetic, slices and loops.
    """
    if jax.default_backend() != "cpu":
        return function(*arguments)

    def call(*arguments: Any) -> _Result:
        return function(*arguments)

    # By this name, reverse mode knows to make one kernel of the transpose too.
    call.__name__ = ONE_KERNEL
    result = jax.jit(call)(*arguments)
    marked: Any = set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")
    return marked
