"""The output folder: where each chain's files go, and which chains it holds already."""

import contextlib
import datetime as dt
import hashlib
import json
import os
import urllib.parse
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from jaxprice._runtime.files import FilePath, check_output, write_bytes
from jaxprice.errors import InputError
from jaxprice.workflows.batch.worker import RECORD_KEY, Outcome

_LONGEST_NAME = 120


def partition(underlying: str, date: dt.date | None) -> str:
    """`date=.../underlying=...`, escaped as in Hive, so that any ticker is one name."""
    name = urllib.parse.quote(underlying, safe="", errors="replace")
    if name.endswith("."):  # Windows drops a last dot.
        name = f"{name[:-1]}%2E"
    if len(name) > _LONGEST_NAME:
        start = "".join(filter(str.isalnum, underlying.encode("ascii", "ignore").decode()))[:40]
        name = f"{start}-{hashlib.sha256(name.encode()).hexdigest()[:16]}"
    return f"date={date or 'undated'}/underlying={name}"


class Folder:
    """A chain is finished once its table is there, since that is written last, and whole."""

    def __init__(self, path: FilePath) -> None:
        self.path = Path(os.path.expanduser(path))
        self.summary = self.path / "summary.csv"
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {path}: {error.strerror}.") from None
        check_output(self.summary)

    def holds(self, path: Path) -> bool:
        """Whether a file is one of the outputs, and so no input."""
        own = [self.summary, self.path / "fits", self.path / "vols"]
        return any(path.resolve().is_relative_to(x.resolve()) for x in own)

    @staticmethod
    def files(part: str) -> tuple[str, str]:
        """A chain's fit and table, relative to the folder."""
        return f"fits/{part}/fit.json", f"vols/{part}/vols.parquet"

    def finished(self, part: str, stamp: str) -> dict[str, Any] | None:
        """The record of a chain that was done with these very quotes and settings."""
        fit, table = (self.path / name for name in self.files(part))
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError, pa.ArrowException):
            record = json.loads(pq.read_metadata(table).metadata[RECORD_KEY])
            if record.pop("stamp") == stamp and (record["status"] != "ok" or fit.is_file()):
                return record
        return None

    def write(self, part: str, outcome: Outcome) -> None:
        """Replace whatever an earlier run left of this chain."""
        paths = [self.path / name for name in self.files(part)]
        for path in reversed(paths):
            for old in (path, *path.parent.glob(".jaxprice-*.tmp")):
                old.unlink(missing_ok=True)
        for path, contents in zip(paths, (outcome.fit, outcome.table), strict=True):
            if contents is not None:
                path.parent.mkdir(parents=True, exist_ok=True)
                write_bytes(contents, path)
