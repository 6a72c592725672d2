"""One self-contained HTML page that shows whether to trust a fit."""

from typing import Any

import numpy as np
from jax import Array

from jaxprice.calibration import Fit
from jaxprice.data import Chain
from jaxprice.data.chains.screening import REASONS
from jaxprice.errors import InputError
from jaxprice.models import PerExpiry
from jaxprice.report import chain_plots, style, surface_plots
from jaxprice.report.rendering import render
from jaxprice.report.smiles import Fits, Smiles, by_name
from jaxprice.surface import Surface
from jaxprice.workflows.fits.results import warnings_of

_MOST_LISTED, _FURTHEST = 300, 20
_REASONS = REASONS | {
    "in_the_money": "only quotes out of the money were asked for",
    "near_expiry": "a nearer expiry than was asked for",
    "far_from_the_money": "a further strike than was asked for",
}


def html_report(
    chain: Chain, fits: Fits, *, test: Chain | None = None, key: Array | None = None
) -> str:
    """A page with the scores, parameters, plots, assumptions and unused quotes of some fits.

    The page holds its own images, runs no script and makes no request. Save it as UTF-8.

    Args:
        chain: The chain that was fitted.
        fits: A fit, a list of fits, or a dict of them by the names to show.
        test: Other quotes to score, read with `market=chain.market`.
        key: A `jax.random.key`, for a fit made by `MonteCarlo`.

    Returns:
        The HTML.

    Example:
        >>> import pandas as pd
        >>> import jaxprice as jp
        >>> from jaxprice import report
        >>> quotes = pd.DataFrame({"strike": [90, 100, 110], "mid": [2.4, 5.8, 11.2]})
        >>> quotes = quotes.assign(type="put", maturity=0.5, exercise="european")
        >>> chain = jp.read_chain(quotes, underlying="XYZ", spot=100.0, rate=0.05)
        >>> fit = jp.calibrate(chain.quotes, chain.market, jp.BlackScholes)
        >>> "<h1>XYZ" in report.html_report(chain, fit)
        True
    """
    if not isinstance(chain, Chain) or not isinstance(test, Chain | None):
        raise InputError("A report needs chains as read_chain returns them.")
    named = by_name(fits)
    chains = {"Fitted": chain} | ({} if test is None else {"Test": test})
    smiles = {side: Smiles.of(found, named, None, key) for side, found in chains.items()}
    sound = list(smiles["Fitted"].scores)
    surface = next((name for name in sound if isinstance(named[name].model, Surface)), None)
    closest = surface or min(sound, key=lambda name: named[name].train.rmse_price, default=None)
    market = next((fit.market for fit in named.values()), chain.market)
    notes = [*chain.notes, *(() if test is None else map(_of_the_test, test.notes))]
    warnings = [note.removeprefix("Warning: ") for note in notes if note.startswith("Warning: ")]
    return render(
        "page.html",
        chain=chain,
        spot=float(market.spot),
        expiries=smiles["Fitted"].table["maturity"].nunique(),
        fits=named,
        colours={name: style.colour(index) for index, name in enumerate(sound)},
        parameters={name: _parameters(named[name]) for name in sound},
        scores={side: found.scores for side, found in smiles.items()},
        warnings=warnings,
        fit_warnings=warnings_of(named),
        assumptions=[note for note in notes if not note.startswith("Warning: ")],
        smiles={side: chain_plots.draw_smiles(found) for side, found in smiles.items()},
        residuals={
            side: chain_plots.draw_residuals(found) for side, found in smiles.items() if sound
        },
        surface=chain_plots.draw_surface(smiles["Fitted"]),
        densities=surface and surface_plots.plot_densities(named[surface]),
        term_structure=surface and surface_plots.plot_term_structure(named[surface]),
        closest=closest,
        furthest=_furthest(smiles["Fitted"], closest) if closest else [],
        forwards=chain_plots.plot_forward_curve(chain, market=market),
        left_out={side: _left_out(found) for side, found in chains.items()},
    )


def _of_the_test(note: str) -> str:
    text = note.removeprefix("Warning: ")
    return f"{note.removesuffix(text)}Test quotes: {text}"


def _parameters(fit: Fit) -> list[dict[str, Any]]:
    """A row of (value, standard error) by name, or one for each expiry."""
    per_expiry = isinstance(fit.model, PerExpiry | Surface)
    maturities = np.asarray(fit.model.maturities).tolist() if per_expiry else [None]
    columns = {
        name: np.broadcast_arrays(np.atleast_1d(value), fit.std_errors.get(name, np.nan))
        for name, value in fit.parameters.items()
    }
    return [
        {
            "maturity": maturity,
            "cells": {name: (x[row], y[row]) for name, (x, y) in columns.items()},
        }
        for row, maturity in enumerate(maturities)
    ]


def _furthest(smiles: Smiles, name: str) -> list[dict[str, Any]]:
    """The quotes that a fit misses by the most spreads, or with no spreads by the most money."""
    table = smiles.table.assign(
        price=np.ravel(np.asarray(smiles.scores[name].price))[smiles.table.index]
    )
    bid, ask = table["bid"].fillna(table["mid"]), table["ask"].fillna(table["mid"])
    table["miss"] = table["price"] - table["price"].clip(bid, ask)
    table["spreads"] = table["miss"].abs() / (ask - bid).where(ask > bid)
    table = table.assign(size=table["miss"].abs())[table["miss"].abs() > 1e-9 * table["forward"]]
    return (
        table.sort_values(["spreads", "size"], ascending=False).head(_FURTHEST).to_dict("records")
    )


def _left_out(chain: Chain) -> list[dict[str, Any]]:
    """For each reason, its meaning, its count and its first rows."""
    table = chain.table[chain.table["status"] != "ok"]
    table = table.assign(expiry=table["expiry"].dt.strftime("%Y-%m-%d"))
    table = table.fillna({"expiry": "", "type": "", "symbol": ""})
    return [
        {
            "status": status,
            "meaning": _REASONS.get(str(status), ""),
            "count": len(rows),
            "rows": rows.head(_MOST_LISTED).to_dict("records"),
        }
        for status, rows in sorted(table.groupby("status"), key=lambda pair: -len(pair[1]))
    ]
