"""Set JAX up for a command: float64, a compilation cache, and work on every core."""

import gc
import logging
import os
import tempfile
import warnings
from pathlib import Path

from jaxprice.cli.console import say

# They halve the time of compiling.
_QUICK_COMPILING = {"xla_cpu_use_fusion_emitters": "false", "xla_backend_optimization_level": "1"}
_KNOWN_JAXLIB = ("0.10.",)


def quieten_logs() -> None:
    """The commands print the notes that the library also logs, so they would show twice."""
    logging.getLogger("jaxprice").handlers = [logging.NullHandler()]


def start_jax(*, quick_compiling: bool = False) -> None:
    """Configure JAX. Call it before the first array is made.

    `quick_compiling` suits a command that compiles for far longer than it computes.
    """
    import jax
    import jaxlib.version

    if quick_compiling:
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = with_quick_compiling(flags, jaxlib.version.__version__)
    # At Python's own threshold, collecting garbage takes a quarter of the time of tracing.
    gc.set_threshold(100_000)
    jax.config.update("jax_enable_x64", True)
    # Otherwise the blocks that threads hand to the CPU would queue for one worker.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    jax.config.update("jax_compilation_cache_dir", _cache_folder())
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    # A damaged entry or a full disk only costs a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def with_quick_compiling(flags: str, jaxlib_version: str) -> str:
    """The user's `XLA_FLAGS`, and those of ours that they do not set."""
    # XLA aborts on a flag that it has dropped, and reads a bare word as the name of a file.
    if not jaxlib_version.startswith(_KNOWN_JAXLIB) or flags.strip()[:1] not in ("", "-"):
        return flags
    ours = [f"--{name}={value}" for name, value in _QUICK_COMPILING.items() if name not in flags]
    return " ".join([flags, *ours]).strip()


def _cache_folder() -> str | None:
    import platformdirs

    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    folder = folder or str(platformdirs.user_cache_path("jaxprice", appauthor=False))
    if "://" not in folder and not _is_writable(Path(folder)):
        say(
            f"Warning: Cannot write to the cache folder {folder}, so each run compiles afresh. "
            "Set JAX_COMPILATION_CACHE_DIR to another folder."
        )
        return None
    return folder


def _is_writable(folder: Path) -> bool:
    try:
        # The cache holds code that will be run, so a new folder is the user's alone.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True
