"""How far to trust fitted parameters: standard errors, bounds that bind, calendar arbitrage."""

import jax
import numpy as np

from jaxprice._runtime.blocks import in_blocks
from jaxprice.calibration.losses import Loss
from jaxprice.calibration.minimising import Ending
from jaxprice.calibration.quote_table import QuoteTable
from jaxprice.calibration.scoring import Score
from jaxprice.calibration.space import ParameterSpace
from jaxprice.contracts import European
from jaxprice.market import Market
from jaxprice.models import PerExpiry
from jaxprice.pricing import price
from jaxprice.status import Status

# These thresholds are judgements of what deserves a warning, with no tuning on record.

# Prices are not known better than this share of the spot, however well they are fitted.
_LEAST_NOISE = 1e-5
# A standard error above this, in coordinates, spans much of the parameter's plausible range.
_LOOSE = 0.5
_CALENDAR_TOLERANCE, _CALENDAR_STRIKES = 1e-4, 32
# No misfit of the smile explains a price that is off by this share of the spot.
_FAR_OFF = 0.05
# A quote with no spread is missed if its volatility is off by this share.
_MISSED_VOL = 0.05


def standard_errors(space: ParameterSpace, loss: Loss, ending: Ending) -> np.ndarray:
    """Those of weighted least squares, in coordinates, as if the errors were independent.

    They are the roots of the diagonal of s^2 (J^T W J)^-1, where s^2 = e^T W e / (n - p) for n
    quotes with the errors e and the weights W, and p parameters.
    """
    x, jacobian = ending.x.astype(float), ending.jacobian.astype(float)
    errors = loss.errors(ending.values).astype(float)
    trust = 1 / (1 + (errors / loss.width) ** 2)
    weight = trust / loss.unit.astype(float) ** 2
    variance = (trust * errors**2).sum() / max(trust.sum() - space.is_free.sum(), 1.0)
    variance = max(variance, _LEAST_NOISE**2 * weight.sum() / trust.sum())
    inverse = space.inverse_within_bounds(x, weight * jacobian.T @ jacobian)
    found = np.sqrt(variance * inverse.diagonal())
    is_held = ~space.is_free | (space.at_bounds(x) != 0)
    return np.where(is_held, np.nan, np.where(found > 1e3, np.inf, found))


def parameter_warnings(space: ParameterSpace, x: np.ndarray, errors: np.ndarray) -> list[str]:
    """Sentences on the parameters that sit on a bound, or that the quotes leave loose."""

    def where(flags: np.ndarray) -> str:
        return "" if flags.size == 1 else f" at {flags.sum()} of {flags.size} expiries"

    warnings, sides = [], space.at_bounds(x)
    for index, name in enumerate(space.names):
        for side, word, bound in zip(
            (-1, 1), ("lower", "upper"), space.bounds[:, index], strict=True
        ):
            if (flags := sides[:, index] == side).any():
                warnings.append(f"{name} is at its {word} bound of {bound:g}{where(flags)}.")
        if (flags := errors[:, index] > _LOOSE).any():
            warnings.append(f"{name} is not pinned down by the quotes{where(flags)}.")
    if (flags := space.on_feller(x)).any():
        warnings.append(f"The Feller condition binds{where(flags)}.")
    return warnings


def calendar_warnings(table: QuoteTable, model: PerExpiry) -> list[str]:
    """A sentence on the expiries that are cheaper than the one before at a quoted moneyness."""
    times, expiry = np.unique(table.maturity, return_inverse=True)
    if times.size < 2 or not table.has_vols:
        return []
    moneyness = table.quotes.option.strike / np.maximum(table.forwards()[0], 1e-100)
    low, high = np.array(
        [[f(moneyness[expiry == n]) for n in range(times.size)] for f in (min, max)]
    )
    low, high = np.maximum(low[1:], low[:-1]), np.minimum(high[1:], high[:-1])
    strikes = np.geomspace(np.minimum(low, 1.0), np.maximum(high, 1.0), _CALENDAR_STRIKES, axis=-1)

    def time_values(part: slice) -> np.ndarray:
        option = European(np.where(strikes < 1, -1.0, 1.0), strikes, times[part, None])
        slices = jax.tree.map(lambda x: np.asarray(x)[part, None], model.model)
        return in_blocks(lambda *x: price(x[0], Market(1.0), x[1]), option, slices, size=16)

    earlier, later = time_values(slice(-1)), time_values(slice(1, None))
    excess = (earlier - later).max(axis=1)
    if not (count := np.sum(excess > _CALENDAR_TOLERANCE)):
        return []
    worst = np.nanargmax(excess)
    return [
        f"The slices allow calendar arbitrage between {count} of {excess.size} pairs of "
        f"neighbouring expiries: up to {excess[worst]:.2%} of the forward, between "
        f"{times[worst]:.3g} and {times[worst + 1]:.3g} years."
    ]


def misfit_warnings(table: QuoteTable, train: Score) -> list[str]:
    """Sentences on a fit that converged, but far from the quotes."""
    warnings = []
    if below := np.sum(table.vol_status == Status.BELOW_BOUND):
        warnings.append(
            f"{below} of the quotes lie below any model's price in this market. If they are many, "
            "check the spot, the rate and the dividends."
        )
    assert train.price is not None
    misses = np.abs(train.price.ravel()[table.rows] - table.quotes.mid) / table.market.spot
    if far := np.sum(misses > _FAR_OFF):
        warnings.append(
            f"The model misses {far} of the quotes by more than {_FAR_OFF:.0%} of the spot, the "
            f"worst at {table.maturity[misses.argmax()]:.3g} years. Check those quotes, and the "
            "parameters there."
        )
    assert train.vol is not None
    assert train.quoted_vol is not None
    errors = np.abs(train.vol / train.quoted_vol - 1)
    if (errors := errors[np.isfinite(errors)]).size and np.median(errors) > 0.1:
        warnings.append(
            f"The model fits poorly: half of its volatilities are off by {np.median(errors):.0%} "
            "of the quoted ones or more."
        )
    return warnings


def smile_warnings(table: QuoteTable, train: Score, loss: str, per_expiry: bool) -> list[str]:
    """A sentence on a fit that misses the smile, with what has not been tried yet."""
    if not table.has_vols:
        return []
    option, (prices, vols) = (
        table.quotes.option,
        (np.asarray(x).ravel()[table.rows] for x in (train.price, train.vol)),
    )
    # In the money, spreads are so wide that a poor fit lies inside most of them.
    smile = (option.kind * (option.strike - table.market.spot) >= 0) & np.isfinite(table.quoted_vol)
    has_spread = table.has_spread
    is_off = np.abs(vols / table.quoted_vol - 1) > _MISSED_VOL
    is_missed = np.where(has_spread, table.spreads_outside(prices) > 0, is_off)[smile]
    if is_missed.sum() <= is_missed.size / 4:
        return []
    untried = {
        "per_expiry=True": not per_expiry and np.ptp(table.maturity) > 0,
        'loss="spread"': has_spread.any() and loss != "spread",
        "out_of_the_money=True": (option.kind * (option.strike - table.market.spot) < 0).any(),
    }
    advice = ", ".join(text for text, helps in untried.items() if helps)
    how = "outside their spread" if has_spread.any() else f"{_MISSED_VOL:.0%} off in volatility"
    rest = f" To keep this model, try {advice}." if advice else ""
    return [
        f"The model misses the smile: over a quarter of the quotes out of the money are {how}. "
        f'To fit them all, use model="surface".{rest}'
    ]
