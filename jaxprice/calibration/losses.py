"""What a fit minimises: the sum over the quotes of a cost rho.

With e the model's value less the quote's `target`, in units of `Loss.unit`:

    price, vol, spread   rho = e^2 / 2
    absolute             rho = sqrt(e^2 + _ROUNDING^2) - _ROUNDING
    outside              rho = (b^2 + _MID_WEIGHT e^2) / 2

Here b is the distance of the model's value beyond the inner `_BAND` of the bid-ask spread. A robust
fit replaces rho by Cauchy's c log(1 + rho / c), where c is the cost of an error of one `width`.

The choice of loss is held in arrays, so that one compiled search serves them all.
"""

from typing import Any, NamedTuple, Self

from jaxprice.errors import InputError, UnsupportedError
from jaxprice.numerics.namespaces import namespace

LOSSES = ("price", "absolute", "vol", "spread", "outside")

# The first three constants are rules of thumb, with no tuning on record.

# Errors are in shares of the spot, or in volatility. The absolute error is rounded off below this.
_ROUNDING = 2e-5
# Inside the spread a slight weight on the mid picks one of many equally good fits. A squared
# distance always leaves a quote just beyond the band, so the band stops short of the bid and ask.
_MID_WEIGHT = 1e-3
_BAND = 0.9
# Cauchy's loss is 95% efficient for normal errors at this many median absolute errors.
_CAUCHY_WIDTH = 3.5


class LossTerms(NamedTuple):
    """Each quote's share of a loss, its slope in the model's value, and its Gauss-Newton weight."""

    cost: Any
    slope: Any
    weight: Any


class Loss(NamedTuple):
    """A loss on a flat list of quotes.

    Attributes:
        target: The mids as shares of the spot, or their implied volatilities.
        unit: What each error is measured in.
        low: The lower end of the band beyond which the distance costs.
        high: Its upper end.
        present: Which quotes count.
        mid_weight: The weight of the squared error.
        is_absolute: Whether the error counts by its size instead.
        width: The error beyond which a quote's weight fades; infinite unless the fit is robust.
    """

    target: Any
    unit: Any
    low: Any
    high: Any
    present: Any
    mid_weight: Any
    is_absolute: Any
    width: Any

    @classmethod
    def of(cls, name: str, quotes: Any, quoted_vol: Any, present: Any, level: Any) -> Self:
        """The loss of this name on flat quotes, whose prices are divided by `level`."""
        xp = namespace(quotes.mid, quotes.bid, quotes.ask, quoted_vol, present)
        target = xp.where(present, quoted_vol if name == "vol" else quotes.mid / level, 0.0)
        unit, centre, reach = xp.ones_like(target), target, xp.inf
        if name in ("spread", "outside"):
            bid, ask = (xp.where(present, x, 0.0) / level for x in (quotes.bid, quotes.ask))
            half = (ask - bid) / 2
            if name == "outside":
                centre, reach = (ask + bid) / 2, _BAND * half
            else:
                # A locked quote would outweigh all others, so it counts as the tightest open one.
                tightest = xp.where(half > 0, half, xp.inf).min()
                unit = xp.where(half > 0, half, xp.where(tightest < xp.inf, tightest, 1.0))
        mid_weight = xp.asarray(_MID_WEIGHT if name == "outside" else 1.0, target.dtype)
        is_absolute, width = xp.asarray(name == "absolute"), xp.asarray(xp.inf, target.dtype)
        band = centre - reach, centre + reach
        return cls(target, unit, *band, present, mid_weight, is_absolute, width)

    def __call__(self, values: Any) -> LossTerms:
        """The terms at the model's `values`."""
        xp = namespace(values, *self)
        values = xp.where(self.present, values, self.target)
        error = (values - self.target) / self.unit
        is_beyond = self.present & ((values < self.low) | (values > self.high))
        edge = xp.where(values < self.low, self.low, self.high)
        beyond = values - xp.where(is_beyond, edge, values)
        squared = (
            (beyond**2 + self.mid_weight * error**2) / 2,
            beyond + self.mid_weight * error,
            is_beyond + self.mid_weight,
        )
        cost, slope, weight = (
            xp.where(self.is_absolute, *pair)
            for pair in zip(_absolute(error), squared, strict=True)
        )
        is_robust = self.width < xp.inf
        width = xp.where(is_robust, self.width, 1.0)
        scale = xp.where(self.is_absolute, _absolute(width).cost, width**2 / 2)
        fading = xp.where(is_robust, 1 / (1 + cost / scale), 1.0)
        cost = xp.where(is_robust, scale * xp.log1p(cost / scale), cost)
        return LossTerms(
            cost, fading * slope / self.unit, self.present * fading * weight / self.unit**2
        )

    def errors(self, values: Any) -> Any:
        """Each e, and 0 for the quotes that do not count."""
        xp = namespace(values, self.target)
        return xp.where(self.present, values - self.target, 0.0) / self.unit

    def resistant(self) -> Self:
        """A loss that outliers move little and that needs no width, to start a robust fit."""
        xp = namespace(self.target)
        return self._replace(unit=xp.ones_like(self.unit), is_absolute=xp.asarray(True))

    def robust_width(self, values: Any, parameters: Any) -> Any:
        """The width that the typical error of `values` calls for."""
        xp, count = namespace(values, self.target), self.present.sum()
        errors = xp.sort(xp.where(self.present, abs(self.errors(values)), xp.inf))
        # A fit can zero one error per parameter, so the median is taken among the rest.
        typical = errors[xp.minimum((count + parameters) // 2, count - 1)]
        least = _ROUNDING * count / (self.present * self.unit).sum()
        return xp.fmax(_CAUCHY_WIDTH * typical, least)


def in_quoted_units(name: str, cost: Any, level: Any) -> Any:
    """A total cost as the sum that docs/calibration.md names: of squares, or of sizes."""
    if name == "absolute":
        return cost * level
    return 2 * cost * (level**2 if name in ("price", "outside") else 1.0)


def check_loss(name: Any, has_vols: bool, has_spreads: bool) -> None:
    """Refuse a loss that is unknown, or that can use none of the quotes."""
    if not isinstance(name, str) or name not in LOSSES:
        raise InputError(f"loss must be one of {', '.join(LOSSES)}, not {name!r}.")
    if name == "vol" and not has_vols:
        raise UnsupportedError("The vol loss cannot fit Asian options or use a CIR rate.")
    if name in ("spread", "outside") and not has_spreads:
        raise InputError(f"The {name} loss needs bids and asks, and these quotes have only mids.")


def unusable(name: str, quotes: Any, quoted_vol: Any) -> dict[str, Any]:
    """Which of the flat quotes this loss cannot use, by reason."""
    xp = namespace(quotes.mid)
    if name == "vol":
        return {"with no implied volatility": xp.isnan(quoted_vol)}
    if name in ("spread", "outside") and quotes.bid is not None:
        return {"with no bid and ask": ~(xp.isfinite(quotes.bid) & xp.isfinite(quotes.ask))}
    return {}


def _absolute(error: Any) -> LossTerms:
    size = (error**2 + _ROUNDING**2) ** 0.5
    return LossTerms(error**2 / (size + _ROUNDING), error / size, 1 / size)
