"""The flags of XLA that shorten compiling, for a process that has not yet started JAX."""

# By the versions of jaxlib that are known to have them.
_LESS_OPTIMISING = {"xla_backend_optimization_level": "1"}
_QUICK_COMPILING = {
    "0.10": {"xla_cpu_use_fusion_emitters": "false"} | _LESS_OPTIMISING,
    "0.11": _LESS_OPTIMISING,
    "0.12": _LESS_OPTIMISING,
}
_ONE_THREAD = {"xla_cpu_parallel_codegen_split_count": "1"}


def with_quick_compiling(flags: str, jaxlib_version: str, *, one_thread: bool = False) -> str:
    """The user's `XLA_FLAGS`, and those of ours that they do not set.

    `one_thread` saves the work of splitting a program among threads, where every core is busy.
    """
    # XLA aborts on a flag that it has dropped, and reads a bare word as the name of a file.
    known = _QUICK_COMPILING.get(".".join(jaxlib_version.split(".")[:2]))
    if known is None or flags.strip()[:1] not in ("", "-"):
        return flags
    settings = known | (_ONE_THREAD if one_thread else {})
    ours = [f"--{name}={value}" for name, value in settings.items() if name not in flags]
    return " ".join([flags, *ours]).strip()
