"""Clocks and error measures."""

import time
from typing import Any, NamedTuple

import jax
import numpy as np


class Timed(NamedTuple):
    result: Any
    seconds: float
    compile_seconds: float


def timed(call, repeats=5):
    """The best of `repeats` calls, after a first whose extra time is the compile time."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    best = min(times[1:])
    return Timed(result, best, max(times[0] - best, 0.0))


def rmse(found, truth):
    """Over the contracts that have a true value, which come first."""
    return float(np.sqrt(np.mean((np.asarray(found)[: len(truth)] - np.asarray(truth)) ** 2)))
