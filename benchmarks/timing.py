"""Clocks and error measures."""

import os
import subprocess
import sys
import time
from typing import Any, NamedTuple

import jax
import numpy as np


class Timed(NamedTuple):
    result: Any
    seconds: float
    compile_seconds: float


def timed(call, repeats=5, clock=time.perf_counter):
    """The best of `repeats` calls, after a first whose extra time is the compile time."""
    times = []
    for _ in range(repeats + 1):
        start = clock()
        result = jax.block_until_ready(call())
        times.append(clock() - start)
    best = min(times[1:])
    return Timed(result, best, max(times[0] - best, 0.0))


def python(cores, *arguments, **environment):
    """What a new interpreter prints, run on these cores or, given none, on any."""
    # A child inherits the affinity of the thread that starts it.
    own = os.sched_getaffinity(0) if cores else None
    if cores:
        os.sched_setaffinity(0, cores)
    try:
        command = [sys.executable, *map(str, arguments)]
        run = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    finally:
        if own:
            os.sched_setaffinity(0, own)
    if run.returncode:
        raise RuntimeError(run.stderr)
    return run.stdout


def rmse(found, truth):
    """Over the contracts that have a true value, which come first."""
    return float(np.sqrt(np.mean((np.asarray(found)[: len(truth)] - np.asarray(truth)) ** 2)))
