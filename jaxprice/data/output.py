"""Write results: whole or not at all, never over an input, and with text kept as text."""

import io
import json
import os
import secrets
import shutil
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from jaxprice.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

TABLE_SUFFIXES = (".csv", ".json", ".parquet")

FilePath = str | os.PathLike[str]

_FORMULA = r"(?s)[\s\x00-\x1f]*[-=+@＝＋－＠].*|[\t\r].*"
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?%?|-+"


def check_output(
    path: FilePath, *, inputs: Iterable[object] = (), suffixes: Sequence[str] | None = None
) -> None:
    """Refuse an output path that cannot or must not be written. Call it before long work.

    Args:
        path: The file to be written.
        inputs: The files that were read. Items that are not paths of files are passed over.
        suffixes: The extensions allowed, or `None` for any.
    """
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if suffixes and Path(path).suffix.lower() not in suffixes:
        raise InputError(f"Cannot write {path}: its name must end in {' or '.join(suffixes)}.")
    if not os.path.isdir(target.parent):
        raise InputError(f"Cannot write {path}: its folder does not exist.")
    exists = os.path.exists(target)
    if exists and not target.is_file():
        raise InputError(f"Cannot write {path}: it is not an ordinary file.")
    for source in inputs:
        if exists and isinstance(source, str | os.PathLike):
            source = os.path.expanduser(source)
            if os.path.exists(source) and target.samefile(source):
                raise InputError(
                    f"Cannot write {path}: that would overwrite an input. Choose another name."
                )
    if not os.access(target.parent, os.W_OK) or (exists and not os.access(target, os.W_OK)):
        raise InputError(f"Cannot write {path}: permission denied.")


def write_text(text: str, path: FilePath, *, inputs: Iterable[object] = ()) -> None:
    """Write UTF-8 text to a file, whole or not at all, and never over one of `inputs`."""
    write_bytes(text.encode(errors="replace"), path, inputs=inputs)


def write_bytes(data: bytes, path: FilePath, *, inputs: Iterable[object] = ()) -> None:
    """Write a file, whole or not at all, and never over one of `inputs`."""
    check_output(path, inputs=inputs)
    _replace(path, data)


def write_table(
    frame: "pd.DataFrame", path: FilePath | None = None, *, inputs: Iterable[object] = ()
) -> None:
    """Write a table without its index, whole or not at all, and never over one of `inputs`.

    In CSV, text that a spreadsheet would run as a formula gets a leading apostrophe.

    Args:
        frame: The table.
        path: A `.csv`, `.json` or `.parquet` file, or `None` for CSV on standard output.
        inputs: The files that were read.
    """
    if path is None:
        sys.stdout.write(_csv(frame))
        return
    check_output(path, inputs=inputs, suffixes=TABLE_SUFFIXES)
    suffix = Path(path).suffix.lower()
    if suffix != ".csv" and not frame.columns.is_unique:
        raise InputError(f"Cannot write {path}: two columns have the same name. Write CSV.")
    if suffix == ".parquet":
        mixed = {name: "str" for name in frame if frame[name].dtype == object}
        buffer = io.BytesIO()
        frame.astype(mixed).to_parquet(buffer, index=False)
        _replace(path, buffer.getvalue())
    else:
        _replace(path, (_csv(frame) if suffix == ".csv" else _json(frame)).encode())


def _csv(frame: "pd.DataFrame") -> str:
    import pandas as pd

    safe = frame.copy(deep=False)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufM":
            safe.isetitem(position, _as_text(frame.iloc[:, position]).array)
    header = _as_text(pd.Series(frame.columns)).tolist()
    return safe.to_csv(index=False, header=header, lineterminator="\n")


def _as_text(column: "pd.Series") -> "pd.Series":
    # A bare carriage return is not quoted by the CSV writer, and would start a row of its own.
    text = column.astype("str").str.replace("\r\n?", "\n", regex=True)
    formula = text.str.fullmatch(f"(?:{_FORMULA})") & ~text.str.fullmatch(f"(?:{_NUMBER})")
    return text.mask(formula, "'" + text)


def _json(frame: "pd.DataFrame") -> str:
    """One record a line. pandas' own writer would round the numbers."""
    days = {name: "str" for name in frame if frame[name].dtype.kind == "M"}
    finite = frame.astype(days).replace([float("inf"), -float("inf")], float("nan"))
    records = finite.astype(object).where(finite.notna(), None).to_dict("records")
    return "[\n" + ",\n".join(json.dumps(record, default=str) for record in records) + "\n]\n"


def _replace(path: FilePath, data: bytes) -> None:
    target = Path(os.path.realpath(os.path.expanduser(path)))
    draft = target.with_name(f".jaxprice-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    finally:
        draft.unlink(missing_ok=True)
