"""Set JAX up for a command: float64, a compilation cache, and work on every core."""

import gc
import logging
import os

from jaxprice.cli.console import say
from jaxprice.errors import InputError
from jaxprice.workflows.compiler_flags import with_quick_compiling

# A TPU has no complex128, and Apple's plug-in no float64.
_WITHOUT_FLOAT64 = {"tpu": "A TPU", "metal": "Metal"}


def quieten_logs() -> None:
    """The commands print the notes that the library also logs, so they would show twice."""
    logging.getLogger("jaxprice").handlers = [logging.NullHandler()]


def start_jax(*, quick_compiling: bool = False) -> None:
    """Configure JAX. Call it before the first array is made.

    `quick_compiling` suits a command that compiles for far longer than it computes.
    """
    import jax
    import jaxlib.version

    from jaxprice._runtime.cache import enable_cache

    if quick_compiling:
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = with_quick_compiling(flags, jaxlib.version.__version__)
    # At Python's own threshold, collecting garbage takes a quarter of the time of tracing.
    gc.set_threshold(100_000)
    jax.config.update("jax_enable_x64", True)
    # Otherwise the blocks that threads hand to the CPU would queue for one worker.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    require_float64()
    try:
        enable_cache()
    except InputError as error:
        jax.config.update("jax_compilation_cache_dir", None)
        say(f"Warning: {error} Until then, each run compiles afresh.")


def require_float64() -> None:
    """Move to the CPU from a device that cannot compute in double precision."""
    import jax
    import jax.extend.backend

    if device := _WITHOUT_FLOAT64.get(jax.default_backend().lower()):
        jax.config.update("jax_platforms", "cpu")
        jax.extend.backend.clear_backends()
        say(f"{device} lacks the double precision that the commands use, so this runs on the CPU.")
