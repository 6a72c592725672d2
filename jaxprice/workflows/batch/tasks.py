"""The files, read one at a time, as a task for each chain."""

import contextlib
import dataclasses
import datetime as dt
import functools
import glob
import hashlib
import os
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxprice.data.chains.carry_inputs import CarryInputs
from jaxprice.data.chains.chain import chain_of, request_of, usable_rows
from jaxprice.data.chains.snapshots import Label, Request, Snapshot, Snapshots
from jaxprice.data.files.grid import Spelling
from jaxprice.data.files.sources import Source, file_name
from jaxprice.data.notes import show
from jaxprice.errors import InputError
from jaxprice.workflows.batch.folder import Folder, partition
from jaxprice.workflows.batch.worker import Outcome, failure

_CARRY = ("rate", "dividends", "dividend_yield")
# How many of a day's chains are asked for their rate, on behalf of one that implies none.
_LENDERS = 3


class Task(NamedTuple):
    """A chain that is ready for a worker, or a chain or a file whose outcome is known already.

    Attributes:
        place: Its file's number and its own within the file, which order the summary.
        labels: Its first columns in the summary.
        share: Its part of all the work, judged by the sizes of files and chains.
        part: Its partition, or `None` if it has no claim to one.
        work: What a worker takes, or else the outcome.
        is_resumed: Whether that outcome is an earlier run's.
    """

    place: tuple[int, int]
    labels: dict[str, Any]
    share: float
    part: str | None
    work: bytes | Outcome
    is_resumed: bool = False


def list_sources(sources: Source | Iterable[Source], folder: Folder) -> list[Source]:
    """Each file once. A folder stands for all the files under it, and a pattern for its matches."""
    is_one = isinstance(sources, str | os.PathLike | pd.DataFrame) or hasattr(sources, "read")
    found: dict[object, Source] = {}
    for source in [sources] if is_one else sources:  # pyright: ignore[reportGeneralTypeIssues]
        if not isinstance(source, str | os.PathLike) or source == "-":
            found[id(source)] = source  # pyright: ignore[reportArgumentType]
            continue
        name = os.path.expanduser(source)
        matched = [] if os.path.exists(name) else sorted(glob.glob(name, recursive=True))
        for path in map(Path, matched or [name]):
            inside = (x for x in sorted(path.rglob("*")) if x.is_file())
            shown = (x for x in inside if not any(p[0] == "." for p in x.relative_to(path).parts))
            for file in shown if path.is_dir() else [path]:
                if not folder.holds(file):
                    found.setdefault(file.resolve(), file)
                elif file == Path(name):
                    raise InputError(f"{source} is among the outputs. Choose another folder.")
    if not found:
        raise InputError("There is no file to read.")
    return list(found.values())


class Reader:
    """Makes the tasks. It keeps one file in memory, and the names of the chains that it has met."""

    def __init__(self, reading: Mapping[str, Any], options: dict[str, Any], folder: Folder) -> None:
        known = {*_CARRY, *Request.__dataclass_fields__, *Spelling.__dataclass_fields__}
        if unknown := [name for name in reading if name not in known - {"spelling"}]:
            raise InputError(
                f"{unknown[0]}= is no keyword of read_chain that many chains can share."
            )
        self._request = request_of(**{k: x for k, x in reading.items() if k not in _CARRY})
        rate, dividends, dividend_yield = map(reading.get, _CARRY)
        self._carry = CarryInputs(rate, dividends, dividend_yield, self._request.spelling)
        self._options, self._folder = options, folder
        self._files: dict[str, str] = {}
        self._first_underlying: str | None = None

    def tasks(self, sources: list[Source]) -> Iterator[Task]:
        if self._request.spot is not None and len(sources) > 1:
            raise InputError("One spot cannot serve several files. Leave out spot=.")
        sizes = np.array([_size(source) for source in sources], float)
        for number, source in enumerate(sources):
            yield from self._of_file(number, source, sizes[number] / sizes.sum(), len(sources) == 1)

    def _of_file(self, number: int, source: Source, share: float, is_alone: bool) -> Iterator[Task]:
        file = str(source) if isinstance(source, str | os.PathLike) else f"table {number + 1}"
        try:
            snapshots = Snapshots(source, self._request)
            if snapshots.replaced_date and not is_alone:
                raise InputError(f"The file is of {snapshots.replaced_date}, and not of date=.")
        except Exception as error:
            yield Task((number, 0), {"file": file}, share, None, _refusal("unreadable", error))
            return
        if self._request.spot is not None and len(snapshots) > 1:
            raise InputError(f"One spot cannot serve {len(snapshots):,} chains. Leave out spot=.")
        unnamed = Path(file_name(source)).name.partition(".")[0] or file
        labels = [x._replace(underlying=x.underlying or unnamed) for x in snapshots.labels]
        self._check_dividends(labels)
        rate_of = functools.cache(functools.partial(self._rate_of_the_day, snapshots, labels))
        quotes = sum(label.size for label in labels)
        # The largest go first, so that no worker is left alone with one at the end.
        for index in sorted(range(len(labels)), key=lambda index: -labels[index].size):
            name, date, size = labels[index]
            row = {"file": file, "underlying": name, "date": date, "quotes": size}
            task = Task((number, index), row, share * size / quotes, partition(name, date), b"")
            yield self._prepared(task, snapshots, index, rate_of)

    def _check_dividends(self, labels: list[Label]) -> None:
        for label in labels if self._carry.is_for_one_underlying else ():
            self._first_underlying = self._first_underlying or label.underlying
            if label.underlying != self._first_underlying:
                raise InputError(
                    f"The files hold {show(self._first_underlying)} and {show(label.underlying)}, "
                    "and the dividends do not say whose they are. Add a column of tickers to them."
                )

    def _rate_of_the_day(
        self, snapshots: Snapshots, labels: list[Label], date: dt.date | None
    ) -> tuple[str, Any] | None:
        """The name and the rate of the day's largest chain that has a market."""
        same_day = [index for index, label in enumerate(labels) if label.date == date]
        for index in sorted(same_day, key=lambda index: -labels[index].size)[:_LENDERS]:
            with contextlib.suppress(InputError):
                return labels[index].underlying, chain_of(snapshots[index], self._carry).market.rate
        return None

    def _prepared(
        self, task: Task, snapshots: Snapshots, index: int, rate_of: Callable[[Any], Any]
    ) -> Task:
        assert task.part is not None
        # Some file systems do not tell capitals from small letters.
        if earlier := self._files.get(task.part.lower()):
            message = f"{earlier} holds this underlying and date too, and is used. Join the files."
            return task._replace(
                part=None, work=Outcome({"status": "duplicate", "message": message})
            )
        try:
            snapshot = dataclasses.replace(snapshots[index], underlying=task.labels["underlying"])
            rows = usable_rows(snapshot)
        except Exception as error:  # A later file may yet have this chain, so it claims no name.
            return task._replace(part=None, work=_refusal("no_quotes", error))
        self._files[task.part.lower()] = task.labels["file"]
        try:
            carry = self._carry.arguments(snapshot, rows)
            is_unpaired = not len(snapshot.parity.forwards)
            if carry["rate"] is None and is_unpaired and (lent := rate_of(snapshot.date)):
                carry["rate"] = lent[1]
                snapshot.notes.warn(
                    f"The quotes imply no rate, so that of {show(lent[0])} is used."
                )
        except Exception as error:
            return task._replace(work=_refusal("no_market", error))
        stamp = _stamp(snapshot, carry, self._options)
        if (record := self._folder.finished(task.part, stamp)) is not None:
            return task._replace(work=Outcome(record), is_resumed=True)
        return task._replace(work=pickle.dumps((snapshot, carry, self._options, stamp)))


def _refusal(status: str, error: Exception) -> Outcome:
    if isinstance(error, InputError):
        return Outcome({"status": status, "message": str(error)})
    return failure(error)


def _size(source: Source) -> int:
    is_file = isinstance(source, os.PathLike) and os.path.isfile(source)
    return max(os.path.getsize(source), 1) if is_file else 1  # pyright: ignore[reportArgumentType]


def _stamp(snapshot: Snapshot, carry: dict[str, Any], options: dict[str, Any]) -> str:
    """A digest of all that a chain's results depend on. Where it stands in its file is no part."""
    quotes = pd.util.hash_pandas_object(snapshot.table.drop(columns="line"), index=False)
    numbers, structure = jax.tree.flatten(carry)
    settings = snapshot.spot, snapshot.spot_is_given, str(structure), sorted(options.items())
    digest = hashlib.sha256(repr(settings).encode() + quotes.to_numpy().tobytes())
    for part in numbers:
        digest.update(np.asarray(part, float).tobytes())
    return digest.hexdigest()
