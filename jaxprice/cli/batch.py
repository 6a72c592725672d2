"""`jaxprice batch`: a fit and a table for every underlying and date of many files."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from pathlib import Path

from jaxprice.calibration import LOSSES
from jaxprice.cli.console import say
from jaxprice.cli.flags import BatchFitFlags, ChainFlags, FileFlags, SelectionFlags, WorkerFlags
from jaxprice.cli.stages import Stages
from jaxprice.errors import InputError
from jaxprice.workflows import fit_chains
from jaxprice.workflows.values import choice


def run(
    sources: list[str],
    folder: Path,
    run_on: WorkerFlags,
    fit: BatchFitFlags,
    selection: SelectionFlags,
    chain: ChainFlags,
    file: FileFlags,
) -> None:
    """Fill the folder. The command fails only if no chain could be fitted."""
    options = {name: value for name, value in vars(fit).items() if value}
    if fit.loss:
        options["loss"] = choice("--loss", fit.loss, LOSSES)
    with Stages() as stages, _resumable():
        summary = fit_chains(
            sources,
            folder,
            **vars(run_on),
            reading=vars(chain) | {"columns": file.columns} | file.spelling,
            progress=stages.progress,
            on_note=stages.say,
            **vars(selection),
            **options,
        )
    say(f"Wrote {folder / 'summary.csv'}.")
    if not (summary["status"] == "ok").any():
        raise InputError("No chain could be fitted.")


@contextlib.contextmanager
def _resumable() -> Iterator[None]:
    """A queue's request to end is taken like Ctrl-C, so that no draft of a file stays behind."""
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, earlier)
        try:
            yield
        except KeyboardInterrupt:
            say("Interrupted. The same command goes on from here.")
            raise
