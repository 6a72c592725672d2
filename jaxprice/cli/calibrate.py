"""`jaxprice calibrate`: fit models to a chain, score them, and write the results."""

import json
import os
import sys
from typing import Any

import numpy as np
import pandas as pd

from jaxprice.calibration import Fit, Score
from jaxprice.cli.catalog import key_of, method_of
from jaxprice.cli.console import aligned, emit, progress, say, standard_output
from jaxprice.cli.fit_plan import plan_fits
from jaxprice.cli.fitting import fit_each
from jaxprice.cli.flags import (
    ChainFlags,
    FileFlags,
    FitFlags,
    MethodFlags,
    ResultFlags,
    SelectionFlags,
)
from jaxprice.cli.selection import read_test, selected
from jaxprice.data import TABLE_SUFFIXES, check_output, read_chain, write_text
from jaxprice.errors import InputError
from jaxprice.models import PerExpiry
from jaxprice.report.smiles import by_name, warnings_of

_FIGURES = ("count", "in_spread", "rmse_price", "rmse_vol")


def run(
    source: str,
    test_source: str | None,
    results: ResultFlags,
    flags: FitFlags,
    selection: SelectionFlags,
    chain_flags: ChainFlags,
    file: FileFlags,
    method_name: str | None,
    settings: MethodFlags,
) -> None:
    """Fit each model. A failed fit is reported with the others, and then ends the command."""
    inputs = (source, test_source, chain_flags.rate, chain_flags.dividends, flags.warm_start)
    _check_outputs(results, inputs)
    plan, method, key = plan_fits(flags), method_of(method_name, settings), key_of(settings)
    with progress("Reading"):
        chain = read_chain(source, **vars(chain_flags), columns=file.columns, **file.spelling)
    say(*chain.notes)
    chain = selected(chain, selection)
    test = None if test_source is None else read_test(test_source, chain, chain_flags, file)
    test = None if test is None else selected(test, selection)

    with progress(f"Fitting {', '.join(planned.name for planned in plan)}") as advance:
        fits, tests = fit_each(plan, chain, test, method, key, advance)
    say(*(f"Warning: {names}: {text}" for names, text in warnings_of(by_name(fits))))

    if results.report is not None:
        from jaxprice.report import html_report

        with progress("Drawing the report"):
            write_text(html_report(chain, fits, test=test, key=key), results.report, inputs=inputs)
        say(f"Wrote {results.report}.")
    if results.save is not None and (sound := [fit for fit in fits if fit.ok]):
        best = min(sound, key=_training_error)
        best.save(results.save)
        reason = ", the closest fit to the training quotes," if len(fits) > 1 else ""
        say(f"Saved {best.name}{reason} to {results.save}.")
    _print(fits, tests, test is not None, [*chain.notes], results, inputs)
    if failed := [f"{fit.name}: {fit.message}" for fit in fits if not fit.ok]:
        raise InputError("\n".join(failed))


def _check_outputs(results: ResultFlags, inputs: tuple[Any, ...]) -> None:
    wanted = [
        (results.output, TABLE_SUFFIXES),
        (results.report, (".html", ".htm")),
        (results.save, (".json",)),
    ]
    paths = [os.path.realpath(path) for path, _ in wanted if path is not None]
    if len(set(paths)) < len(paths):
        raise InputError("--output and --save name the same file. Choose two.")
    for path, suffixes in wanted:
        if path is not None:
            check_output(path, inputs=inputs, suffixes=suffixes)


def _training_error(fit: Fit) -> float:
    return fit.train.rmse_vol if fit.loss == "vol" else fit.train.rmse_price


def _print(
    fits: list[Fit],
    tests: list[Score | None],
    tested: bool,
    notes: list[str],
    results: ResultFlags,
    inputs: tuple[Any, ...],
) -> None:
    scores = pd.DataFrame([_scores(*pair, tested) for pair in zip(fits, tests, strict=True)])
    parameters = pd.DataFrame([row for fit in fits for row in _parameters(fit)])
    for_the_eye = sys.stdout.isatty() and results.output is None
    if results.output is not None or not (results.json or for_the_eye):
        emit(scores.merge(parameters, on="model", how="left"), results.output, inputs)
    with standard_output():
        if results.json:
            entries = [_entry(*pair) for pair in zip(fits, tests, strict=True)]
            print(json.dumps({"fits": entries, "notes": notes}, indent=2, allow_nan=False))
        elif for_the_eye:
            print(aligned(scores.dropna(axis=1, how="all")))
            for fit in fits:
                if fit.ok:
                    print(f"\n{fit.name}\n{aligned(_with_errors(fit))}")


def _entry(fit: Fit, test: Score | None) -> dict[str, Any]:
    saved = {
        name: value for name, value in fit.to_dict().items() if name not in ("format", "version")
    }
    return saved | {"status": _status(fit), "test": None if test is None else test.figures()}


def _status(fit: Fit) -> str:
    return fit.status.name.lower()


def _scores(fit: Fit, test: Score | None, tested: bool) -> dict[str, Any]:
    row: dict[str, Any] = {"model": fit.name, "status": _status(fit)}
    for side, score in [("train", fit.train), ("test", test)][: 1 + tested]:
        for name in _FIGURES:
            value = None if score is None else getattr(score, name)
            row[f"{side}_{name}"] = np.nan if value is None else value
    return row


def _parameters(fit: Fit) -> list[dict[str, Any]]:
    """A row of parameters, or one for each expiry."""
    columns = {name: np.atleast_1d(value) for name, value in fit.parameters.items()}
    if isinstance(fit.model, PerExpiry):
        columns = {"maturity": np.asarray(fit.model.maturities)} | columns
    return [{"model": fit.name} | row for row in pd.DataFrame(columns).to_dict("records")]  # pyright: ignore


def _with_errors(fit: Fit) -> pd.DataFrame:
    if isinstance(fit.model, PerExpiry):
        return pd.DataFrame(_parameters(fit)).drop(columns="model")
    table = pd.DataFrame({"value": fit.parameters, "std_error": fit.std_errors})
    return table.reset_index(names="parameter")
