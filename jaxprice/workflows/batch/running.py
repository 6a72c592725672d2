"""`fit_chains`."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import jax
import pandas as pd

from jaxprice._runtime.blocks import cores
from jaxprice._runtime.files import FilePath
from jaxprice.calibration.names import MODELS
from jaxprice.data import write_table
from jaxprice.data.files.sources import Source
from jaxprice.data.notes import count, listing, show
from jaxprice.errors import InputError
from jaxprice.workflows.batch.executors import Workers, dask_workers, local_workers
from jaxprice.workflows.batch.folder import Folder
from jaxprice.workflows.batch.tasks import Reader, Task, list_sources
from jaxprice.workflows.batch.worker import Outcome, failure
from jaxprice.workflows.commentary import Commentary, OnNote, Progress
from jaxprice.workflows.fits.plan import plan_fits
from jaxprice.workflows.fits.selection import Selection
from jaxprice.workflows.values import choice

_SUMMARY = {
    **{"underlying": "str", "date": "datetime64[s]", "status": "str", "resumed": "bool"},
    **dict.fromkeys(("quotes", "with_iv", "fitted"), "Int64"),
    **dict.fromkeys(("spot", "in_spread", "rmse_price", "rmse_vol"), "float64"),
    **dict.fromkeys(("message", "warnings", "file", "fit", "table"), "str"),
}
# Each worker has this many chains in hand or waiting, so that it does not idle while we read.
_AHEAD = 4
_STAGE = "Fitting the chains"


def fit_chains(
    sources: Source | Iterable[Source],
    folder: FilePath,
    model: str = "surface",
    *,
    workers: int | None = None,
    scheduler: Any = None,
    reading: Mapping[str, Any] | None = None,
    progress: Progress = None,
    on_note: OnNote = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit every underlying and date of many files, as `jaxprice batch` does.

    Each chain gives `fits/date=D/underlying=U/fit.json`, which `jp.load_fit` reads, and
    `vols/date=D/underlying=U/vols.parquet`, which holds the columns of `jp.analyze_chain`. One file
    is in memory at a time. A chain that fails stops no other, and one that the folder holds
    already, from the same quotes and settings, is not fitted again.

    Args:
        sources: Files, folders of them, patterns such as `"quotes/*.csv"`, or DataFrames.
        folder: Where to write. It is made if it does not exist.
        model: `"surface"`, or a model's name such as `"heston"`.
        workers: How many local processes to use. By default one for each core.
        scheduler: The address of a Dask scheduler, or a `Client`, whose workers to use instead.
            They need jaxprice, but neither the files nor the folder.
        reading: Keywords of `jp.read_chain`, for all the files.
        progress: Is called with the share of the work that is done, and the stage's name.
        on_note: Is called with each note as it is made. Without it, warnings are logged.
        **options: The other keywords of `fit_chain`, such as `loss` or `min_days`.

    Returns:
        The summary, which is also written as `summary.csv`: a row for each chain, and for each file
        that could not be read. Its `status` is `ok`, or a `message` says what went wrong.

    Raises:
        InputError: If a keyword is wrong, the folder cannot be written or the scheduler is lost.

    Example:
        >>> import jaxprice as jp
        >>> from jaxprice.workflows import fit_chains
        >>> summary = fit_chains(["missing.csv"], "results", on_note=lambda note: None)
        >>> summary[["file", "status"]]
                  file      status
        0  missing.csv  unreadable
    """
    commentary = Commentary(on_note, progress)
    if workers is not None and scheduler is not None:
        raise InputError("Give workers= or scheduler=, not both: a cluster has its own workers.")
    if workers is not None and (not isinstance(workers, Integral) or workers < 1):
        raise InputError(f"workers= must be a whole number of at least 1, not {show(workers)}.")
    # A keyword that asks for nothing must not make a finished chain look different.
    options = {name: x for name, x in options.items() if x is not None and x is not False}
    options["model"] = choice("model=", str(model), ["surface", *MODELS])
    of_the_fit = {k: x for k, x in options.items() if k not in ("model", *Selection._fields)}
    plan_fits(options["model"], None, of_the_fit, commentary)
    if options["model"] == "surface" and of_the_fit:
        raise InputError(f"{next(iter(of_the_fit))}= does not concern a surface. Choose a model=.")

    output, rows, done = Folder(folder), {}, 0.0
    pool = local_workers(workers or cores()) if scheduler is None else dask_workers(scheduler)
    with jax.enable_x64(True), _without_reader_logs():
        tasks = Reader(reading or {}, options, output).tasks(list_sources(sources, output))
        with pool as chosen:
            if not chosen.size():
                commentary.warn("The scheduler has no worker yet. The chains wait for one.")
            commentary.advance(0.0, _STAGE)
            for task, outcome in _outcomes(tasks, chosen):
                if task.part is not None and not task.is_resumed:
                    output.write(task.part, outcome)
                rows[task.place] = row = _row(task, outcome.record)
                if row["status"] != "ok":
                    name = f"{listing([row.get('underlying', '')])} {row.get('date') or ''}".strip()
                    where = f"{name} in {row['file']}" if name else row["file"]
                    commentary.warn(f"{where}: {row['status']}. {row['message']}")
                commentary.advance(done := min(done + task.share, 1.0), _STAGE)

    summary = pd.DataFrame([rows[place] for place in sorted(rows)], columns=list(_SUMMARY))
    summary = summary.astype(_SUMMARY)
    write_table(summary, output.summary)
    _summarise(summary, commentary)
    return summary


@contextmanager
def _without_reader_logs() -> Iterator[None]:
    """A reader's warning does not name its chain. The summary has each in its own row."""

    def drop(record: logging.LogRecord) -> bool:
        return False

    (logger := logging.getLogger("jaxprice.data")).addFilter(drop)
    try:
        yield
    finally:
        logger.removeFilter(drop)


def _outcomes(tasks: Iterator[Task], workers: Workers) -> Iterator[tuple[Task, Outcome]]:
    """Each task's outcome as it comes. Only a few are handed over at a time, to bound memory."""
    pending: dict[Future[Outcome], Task] = {}

    def collect(timeout: float) -> Iterator[tuple[Task, Outcome]]:
        for future in wait(pending, timeout, FIRST_COMPLETED).done:
            error = (
                RuntimeError("The task was cancelled.")
                if future.cancelled()
                else future.exception()
            )
            if error is not None:
                workers.size()  # It raises if the fault is the scheduler's, and not the chain's.
            yield pending.pop(future), future.result() if error is None else failure(error)

    for task in tasks:
        if isinstance(task.work, Outcome):
            yield task, task.work
        else:
            while len(pending) >= _AHEAD * max(workers.size(), 1):
                yield from collect(1.0)
            pending[workers.submit(task.work)] = task._replace(work=b"")
        yield from collect(0.0)
    while pending:
        workers.size()  # A lost scheduler would leave us waiting.
        yield from collect(1.0)


def _row(task: Task, record: dict[str, Any]) -> dict[str, Any]:
    doubts = [x for x in record.get("notes", ()) if x.startswith("Warning: ")]
    row = task.labels | {name: x for name, x in record.items() if name in _SUMMARY}
    row["warnings"] = " ".join(x.removeprefix("Warning: ") for x in doubts) or None
    if task.part is not None and record["status"] in ("ok", "no_fit"):
        fit, row["table"] = Folder.files(task.part)
        row["fit"] = fit if record["status"] == "ok" else None
    return row | {"resumed": task.is_resumed}


def _summarise(summary: pd.DataFrame, commentary: Commentary) -> None:
    found = ", ".join(f"{n:,} {status}" for status, n in summary["status"].value_counts().items())
    resumed = f" {n:,} were done by an earlier run." if (n := summary["resumed"].sum()) else ""
    commentary.tell(f"{count(len(summary), 'chain')}: {found}.{resumed}")
    if doubted := summary["warnings"].notna().sum():
        commentary.warn(f"The summary's column of warnings has some for {count(doubted, 'chain')}.")
