"""What a worker does with one chain. It reads and writes no file but the compilation cache.

This module loads no JAX until it has set it up, so a chain arrives as bytes.
"""

import contextlib
import functools
import gc
import io
import json
import logging
import os
import pickle
from typing import Any, NamedTuple

from jaxprice.errors import InputError
from jaxprice.workflows.compiler_flags import with_quick_compiling

RECORD_KEY = b"jaxprice"
# The rest of `analyze_chain`'s wide table. The underlying is in the name of the partition.
_ALSO_KEPT = ("spot", "maturity", "exercise", "symbol", "volume", "open_interest")


class Outcome(NamedTuple):
    """A chain's row of the summary, and the contents of its files, if it has any."""

    record: dict[str, Any]
    fit: bytes | None = None
    table: bytes | None = None


def fit_one(task: bytes) -> Outcome:
    """Imply the market, fit the model and tabulate the quotes. A failure is an outcome too."""
    _start_jax()
    import jax

    try:
        with jax.enable_x64(True):
            return _fitted(*pickle.loads(task))
    except InputError as error:
        return Outcome({"status": "no_market", "message": str(error)})
    except Exception as error:
        return failure(error)


def failure(error: BaseException) -> Outcome:
    """The outcome of a fault that is not the quotes'."""
    summary = str(error).strip().partition("\n")[0][:300]
    return Outcome({"status": "failed", "message": f"{type(error).__name__}: {summary}"})


@functools.cache
def _start_jax() -> None:
    """Once in each process, which then keeps its programs from one chain to the next."""
    import jax
    import jaxlib.version

    from jaxprice._runtime.cache import enable_cache

    flags = os.environ.get("XLA_FLAGS", "")
    os.environ["XLA_FLAGS"] = with_quick_compiling(flags, jaxlib.version.__version__)
    gc.set_threshold(100_000)
    # A chain's warnings go to the summary.
    logging.getLogger("jaxprice").addHandler(logging.NullHandler())
    logging.getLogger("jaxprice").propagate = False
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    with contextlib.suppress(InputError):
        enable_cache()


def _fitted(snapshot: Any, carry: dict[str, Any], options: dict[str, Any], stamp: str) -> Outcome:
    import numpy as np

    from jaxprice.data.chains.chain import chain_of
    from jaxprice.workflows import analyze_chain, fit_chain
    from jaxprice.workflows.chain.fitted import FITTED

    chain, notes, fit = chain_of(snapshot, carry), [], None
    record: dict[str, Any] = {"status": "no_fit", "spot": float(chain.market.spot)}
    try:
        (fit,) = fit_chain(chain, on_note=notes.append, **options).fits.values()
    except InputError as error:
        record["message"] = str(error)
    if fit is not None and not fit.ok:
        record["message"], fit = fit.message, None
    if fit is not None:
        figures = fit.train.figures()
        record |= {"status": "ok", "fitted": figures.pop("count"), **figures}

    table = analyze_chain(chain, fit, wide=True)
    first = list(table.columns[1 : list(table.columns).index("iv_ask") + 1])
    last = ["delta", "gamma", "theta", "vega", "rho", "status", *_ALSO_KEPT]
    table = table.reindex(columns=[*first, *FITTED, *last], fill_value=np.nan)
    record |= {"with_iv": int(table["iv"].notna().sum()), "notes": notes or list(chain.notes)}
    saved = None if fit is None else json.dumps(fit.to_dict(), allow_nan=False).encode()
    return Outcome(record, saved, _parquet(table, record | {"stamp": stamp}))


def _parquet(table: Any, record: dict[str, Any]) -> bytes:
    """The types are fixed, so that all the chains' files read as one table."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    kinds = dict.fromkeys(("type", "status", "exercise", "symbol"), pa.string())
    kinds |= dict.fromkeys(("quote_date", "expiry"), pa.timestamp("ms"))
    columns = {
        name: pa.array(column, from_pandas=True).cast(kinds.get(name, pa.float64()))
        for name, column in table.items()
    }
    buffer = io.BytesIO()
    pq.write_table(pa.table(columns, metadata={RECORD_KEY: json.dumps(record)}), buffer)
    return buffer.getvalue()
