"""`jaxprice histvol`: the volatility of a price history. It needs no JAX."""

from pathlib import Path

import pandas as pd

from jaxprice.cli.console import emit, say
from jaxprice.cli.flags import FileFlags, HistoryFlags
from jaxprice.cli.values import choice, number
from jaxprice.data import ESTIMATORS, historical_vol, read_history
from jaxprice.data.cells.dates import calendar_day, given_stamp
from jaxprice.data.volatility import periods_in_year
from jaxprice.errors import InputError


def run(path: str, flags: HistoryFlags, file: FileFlags, output: Path | None) -> None:
    """Print a row for each estimator."""
    names = [choice("--estimator", name, [*ESTIMATORS, "all"]) for name in flags.estimator or ()]
    names = ESTIMATORS if "all" in names else list(dict.fromkeys(names)) or ESTIMATORS[:1]
    if flags.decay is not None and "ewma" not in names:
        raise InputError("--decay is only for --estimator ewma.")
    decay = {} if flags.decay is None else {"decay": number("decay", flags.decay)}
    day = (
        None if flags.date is None else calendar_day(given_stamp(flags.date, "date", file.dayfirst))
    )
    history = read_history(path, underlying=flags.underlying, columns=file.columns, **file.spelling)
    say(*history.attrs["notes"])
    dates = history.index if day is None else history.loc[: str(day)].index
    periods = periods_in_year(dates) if flags.periods_per_year is None else flags.periods_per_year
    vols = [
        historical_vol(
            history,
            window=flags.window,
            estimator=name,
            date=day,
            periods_per_year=periods,
            **decay,
        )
        for name in names
    ]
    say(f"A year has {periods:g} periods: --periods-per-year changes that.")
    ranges = [name in ("parkinson", "garman_klass") for name in names]
    windows = [flags.window or len(dates) - (not by_range) for by_range in ranges]
    table = pd.DataFrame({"date": dates[-1], "window": windows, "estimator": names, "vol": vols})
    emit(table, output, [path])
