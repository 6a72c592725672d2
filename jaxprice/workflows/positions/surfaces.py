"""The chains that are given with a book: one for each underlying, and its volatility surface."""

import datetime as dt
import functools
import os
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxprice.calibration import Fit
from jaxprice.contracts import European
from jaxprice.data import Chain
from jaxprice.data.chains.carry_inputs import CarryInputs
from jaxprice.data.chains.chain import chain_of, request_of
from jaxprice.data.chains.snapshots import Snapshots
from jaxprice.data.files.sources import Source
from jaxprice.data.notes import about, listing, show
from jaxprice.data.positions.holdings import underlying_key
from jaxprice.errors import InputError
from jaxprice.market import Market
from jaxprice.workflows.commentary import Commentary
from jaxprice.workflows.fits.fitting import fit_chain
from jaxprice.workflows.positions import markets

Chains = Chain | Source | Sequence[Chain | Source]


class Offer(NamedTuple):
    """A chain that is known by its name and date. Its market is implied only if it is wanted."""

    underlying: str
    date: dt.date | None
    read: Callable[[], Chain]
    is_read: bool = False


def offers_of(
    chains: Chains, carry: CarryInputs, date: dt.date | None, reading: dict[str, Any]
) -> list[Offer]:
    """Every chain in the files. One with no date takes the book's."""
    is_one = isinstance(chains, str | os.PathLike | pd.DataFrame | Chain) or hasattr(chains, "read")
    offers = []
    for source in [chains] if is_one else list(chains):  # pyright: ignore[reportArgumentType]
        if isinstance(source, Chain):
            read = functools.partial(_sound, source)
            offers.append(Offer(source.underlying, source.date, read, is_read=True))
            continue
        try:
            snapshots = _opened(source, date, reading)
        except InputError as error:
            name = f" {source}" if isinstance(source, str | os.PathLike) else ""
            raise InputError(f"In the chain{name}: {error}") from None
        offers += [
            Offer(*label[:2], lambda found=snapshots, i=index: chain_of(found[i], carry))
            for index, label in enumerate(snapshots.labels)
        ]
    return offers


def _opened(source: Any, date: dt.date | None, reading: dict[str, Any]) -> Snapshots:
    try:
        return Snapshots(source, request_of(**reading))
    except InputError:
        # A stream cannot be read twice.
        if date is None or hasattr(source, "read") or (isinstance(source, str) and source == "-"):
            raise
    return Snapshots(source, request_of(**reading, date=date))


def _sound(chain: Chain) -> Chain:
    if chain.error is not None:
        raise InputError(chain.error)
    return chain


def choose_chains(
    offers: list[Offer],
    held: Collection[str],
    with_options: Collection[str],
    date: dt.date | None,
    commentary: Commentary,
) -> dict[str, Chain]:
    """For each underlying, the chain of the book's date, or else the latest before, or the next."""
    names = {underlying_key(name): name for name in held}
    rivals: dict[str, list[Offer]] = {}
    for offer in offers:
        if not offer.underlying and len(with_options) != 1:
            raise InputError(
                f"A chain names no underlying, and the book has options on {len(with_options)}. "
                "Give the chain a column of tickers."
            )
        name = (
            names.get(underlying_key(offer.underlying))
            if offer.underlying
            else next(iter(with_options))
        )
        if name is not None:
            rivals.setdefault(name, []).append(offer)
    if offers and not rivals:
        raise InputError(
            f"The chains are of {listing(dict.fromkeys(x.underlying for x in offers))}, but the "
            f"book holds {listing(held)}."
        )
    if len(offers) > (used := sum(map(len, rivals.values()))):
        commentary.tell(f"{len(offers) - used:,} of the chains are of nothing that the book holds.")

    def distance(offer: Offer) -> tuple[bool, int]:
        ahead = ((offer.date or date or dt.date.max) - (date or dt.date.max)).days
        return ahead > 0, abs(ahead)

    chosen = {}
    for name, found in rivals.items():
        found.sort(key=distance)
        if len(found) > 1 and distance(found[0]) == distance(found[1]):
            raise InputError(f"Two chains are of {show(name)} on one day. Join them, or give one.")
        try:
            chosen[name] = found[0].read()
        except InputError as error:
            commentary.warn(f"The chain of {show(name)} is not used. {error}")
        else:
            commentary.tell(*(about(name, note) for note in chosen[name].notes))
    return chosen


def use_chains(
    table: pd.DataFrame,
    chains: dict[str, Chain],
    now: dt.datetime | None,
    exercise: str | None,
    commentary: Commentary,
) -> dict[str, Market]:
    """Fill in the volatilities and the missing spots. Returns each underlying's carry."""
    carries = {}
    for done, (name, chain) in enumerate(chains.items()):
        commentary.advance(done / len(chains), "Fitting the surfaces")
        own, quoted = table["underlying"] == name, float(chain.market.spot)
        table.loc[own, "spot"] = spots = table["spot"][own].fillna(quoted)
        if (spots / quoted - 1).abs().max() > 0.01:
            commentary.warn(
                f"The book has {show(name)} at {spots.iloc[0]:g}, and its chain at {quoted:g}. The "
                "book's spot is used, and each strike keeps its volatility."
            )
        rows = own & table["type"].isin(["call", "put"]) & (table["status"] == "ok")
        if not rows.any():
            continue
        if exercise is None and isinstance(chain.quotes.option, European):
            table.loc[rows, "exercise"] = "european"
        elapsed = markets.time_since(chain, now, table["calendar"][rows].iloc[0])
        if now and chain.date == now.date() and now.time() == dt.time():
            # The book has no time of day, so it is valued at that of the quotes.
            dated = rows & table["expiry"].notna() & (table["maturity"] >= 0)
            table.loc[dated, "maturity"] += elapsed
            elapsed = 0.0
        elif now and chain.date and chain.date != now.date():
            commentary.warn(
                f"The chain of {show(name)} is of {chain.date}, and the book of {now.date()}. Each "
                "contract keeps its volatility."
            )
        fit = _surface(name, chain, commentary)
        market = jax.tree.map(lambda x: np.asarray(x, float), (fit or chain).market)
        carries[name] = markets.rolled(market, elapsed)
        if fit is not None:
            strike = table["strike"][rows].to_numpy()
            maturity = np.maximum(table["maturity"][rows].to_numpy() + elapsed, 0.0)
            table.loc[rows, "iv"] = np.asarray(fit.model.vol(strike, maturity))
            if (beyond := _beyond_quotes(chain, strike, maturity)).any():
                commentary.warn(
                    f"The options on these lines lie beyond the quotes of {show(name)}, so their "
                    f"volatilities are extrapolated: {listing(table['line'][rows][beyond])}."
                )
    return carries


def _surface(name: str, chain: Chain, commentary: Commentary) -> Fit | None:
    """The chain's surface. If it has none, its options fall back on their marks."""
    try:
        fit = fit_chain(chain, "surface", on_note=lambda _: None).fits["surface"]
    except InputError as error:
        message = str(error)
    else:
        if fit.ok:
            commentary.tell(*(about(name, f"Warning: {text}") for text in fit.warnings))
            return fit
        message = fit.message
    commentary.warn(f"The chain of {show(name)} has no surface. {message}")
    return None


def _beyond_quotes(chain: Chain, strike: np.ndarray, maturity: np.ndarray) -> np.ndarray:
    """Where a surface extrapolates."""
    quoted = chain.table.iloc[chain.rows]
    is_outside = (strike < quoted["strike"].min()) | (strike > quoted["strike"].max())
    return is_outside | (maturity > quoted["maturity"].max() + 1 / 365)
