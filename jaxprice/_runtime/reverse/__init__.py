"""Reverse mode for the kernel of a tile.

JAX's own cannot pass a loop of computed length, and lets a NaN in the unused branch of a `where`
into the gradient. So `transposition` runs the program of forward mode backwards, `checkpoints`
rewinds its loops, and `adjoints` lets a method write out the transpose of its innermost step.
"""

from typing import NamedTuple


class ReverseMode(NamedTuple):
    """When a kernel's derivatives are taken in reverse mode.

    Attributes:
        least_inputs: The fewest moving inputs of a contract, counting each entry of a schedule,
            for which it is worth its longer compiling.
        forward_only: The fields whose derivative rules test their tangents, and so are not linear.
    """

    least_inputs: int
    forward_only: frozenset[str] = frozenset()
