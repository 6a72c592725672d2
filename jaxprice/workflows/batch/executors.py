"""Where the chains are fitted: in processes on this machine, or on a Dask cluster."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
import types
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.context import SpawnContext, SpawnProcess
from typing import Any, NamedTuple

from jaxprice.errors import InputError
from jaxprice.workflows.batch.worker import Outcome, fit_one

_STARTING = threading.Lock()


class Workers(NamedTuple):
    """How to hand over a chain, and how many can be fitted at once."""

    submit: Callable[[bytes], Future[Outcome]]
    size: Callable[[], int]


@contextlib.contextmanager
def local_workers(count: int) -> Iterator[Workers]:
    """Processes that start when they are first needed, and end with the context."""
    own, pools, processes, closed = threading.local(), [], [], threading.Event()

    class Context(SpawnContext):
        def Process(self, **arguments: Any) -> SpawnProcess:  # pyright: ignore[reportIncompatibleVariableOverride]
            processes.append(process := _Process(**arguments))
            return process

    # A pool fails as a whole when one process dies, so each process is a pool of its own.
    def attempt(task: bytes) -> Outcome:
        with _STARTING:
            if closed.is_set():
                raise BrokenProcessPool("The run has ended.")
            if getattr(own, "pool", None) is None:
                own.pool = ProcessPoolExecutor(1, Context(), _start_worker)
                pools.append(own.pool)
            pool, own.pool = own.pool, None
            future = pool.submit(fit_one, task)
        outcome, own.pool = future.result(), pool
        return outcome

    def fit(task: bytes) -> Outcome:
        with contextlib.suppress(BrokenProcessPool):
            return attempt(task)
        return attempt(task)

    threads = ThreadPoolExecutor(count)
    try:
        yield Workers(lambda task: threads.submit(fit, task), lambda: count)
    finally:
        with _STARTING:
            closed.set()
        # They hold nothing that is not written, and may be a minute into compiling.
        for process in processes:
            if process.is_alive():
                process.terminate()
        threads.shutdown(cancel_futures=True)
        for pool in pools:
            pool.shutdown()


class _Process(SpawnProcess):
    """A new interpreter that does not run the caller's script again, and leaves Ctrl-C to it."""

    def start(self) -> None:
        if hasattr(signal, "pthread_sigmask"):  # The process inherits this thread's mask.
            signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        main, sys.modules["__main__"] = sys.modules["__main__"], types.ModuleType("__main__")
        try:
            super().start()
        finally:
            sys.modules["__main__"] = main


def _start_worker() -> None:
    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()
    # A worker is to fill one core. NPROC sizes XLA's pool of threads.
    for name in ("NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    import jax

    # Each process would otherwise claim most of an accelerator's memory.
    if not os.environ.get("JAX_PLATFORMS"):
        jax.config.update("jax_platforms", "cpu")


@contextlib.contextmanager
def dask_workers(scheduler: Any) -> Iterator[Workers]:
    """The workers of a scheduler's address or of a `Client`. Dask reruns what a lost one held."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            'scheduler= needs Dask. Install jaxprice with its extra: pip install ".[dask]".'
        ) from None
    with contextlib.ExitStack() as stack:
        client: Any = scheduler
        if not isinstance(scheduler, distributed.Client):
            try:
                client = distributed.Client(scheduler, set_as_default=False)
            except (OSError, ValueError, TypeError) as error:
                raise InputError(
                    f"Cannot reach the Dask scheduler {scheduler!r}: {error}"
                ) from None
            stack.enter_context(contextlib.closing(client))
        executor = client.get_executor(pure=False)
        stack.callback(executor.shutdown, wait=False)

        def size() -> int:
            with contextlib.suppress(Exception):
                if client.status == "running":
                    return sum(client.nthreads().values())
            raise InputError("The Dask scheduler is gone. Run again to go on from here.")

        yield Workers(lambda task: executor.submit(fit_one, task), size)
