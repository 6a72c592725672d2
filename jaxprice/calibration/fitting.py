"""The verb `calibrate`."""

import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxprice.calibration import diagnostics, implicit
from jaxprice.calibration.book import Book
from jaxprice.calibration.fit import Fit, inner_model
from jaxprice.calibration.losses import LOSSES
from jaxprice.calibration.objective import Objective
from jaxprice.calibration.rounds import Outcome, Plan, minimise
from jaxprice.calibration.scoring import Score, score_prices
from jaxprice.calibration.search import Tolerance, levenberg_marquardt, with_optax
from jaxprice.calibration.space import Space, example_of
from jaxprice.errors import InputError, UnsupportedError
from jaxprice.fields import as_float, leaves
from jaxprice.market import Market
from jaxprice.methods.base import AbstractMethod, require_count
from jaxprice.models import AbstractModel, PerExpiry
from jaxprice.quotes import Quotes
from jaxprice.status import Status

_SMALL_CHAIN = 250
_FAILURES = {
    Outcome.OUT_OF_STEPS: "the search was still moving at max_steps",
    Outcome.OUT_OF_ROUNDS: "the prices kept changing from round to round",
    Outcome.NO_PRICES: "the method gives no price at the best parameters; narrow the bounds",
}


def calibrate(
    quotes: Quotes,
    market: Market,
    model: type[AbstractModel] | AbstractModel | PerExpiry | Fit,
    method: AbstractMethod | None = None,
    *,
    loss: str = "price",
    robust: bool = False,
    optimizer: Any = None,
    per_expiry: bool = False,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    fixed: Mapping[str, float] | None = None,
    feller: bool = False,
    starts: int | None = None,
    max_steps: int | None = None,
    tolerance: float | None = None,
    progress: Callable[[float, str], None] | None = None,
    key: Array | None = None,
) -> Fit:
    """Fit a model to quotes, taking the market as given.

    `jax.grad` and `jax.jacobian` give the derivatives of the fitted model in the quotes' prices.

    Args:
        quotes: The quotes. Invalid ones are left out, with a warning.
        market: The spot, rates and dividends.
        model: A class, to search from several start points; or a model or a `Fit` to start from.
        method: The pricing method; by default the best deterministic one.
        loss: Squared `"price"` error, `"absolute"` price error, squared `"vol"` error, squared
            error in units of the `"spread"`, or squared distance `"outside"` the spread.
        robust: Let the pull of a quote fade once its error is far beyond the typical one.
        optimizer: An optax optimiser, in place of Levenberg-Marquardt.
        per_expiry: Fit each maturity on its own, and return a `PerExpiry` model.
        bounds: `(low, high)` by parameter name. `None` keeps the default for that end.
        fixed: Values by parameter name, which are not fitted.
        feller: Require 2 kappa theta >= xi^2.
        starts: How many start points to try.
        max_steps: The most steps that one search may take.
        tolerance: Stop once the loss could fall by less than this share of itself.
        progress: Is called with the share of the work done and the name of the stage.
        key: A `jax.random.key`, for `MonteCarlo`. Every pricing uses the same one.

    Returns:
        The fit. With too few quotes, or without convergence, its status and message say so and
        its parameters are NaN.
    """
    start = _start(model)
    values = implicit.untraced(quotes, (market, start, key))
    if not isinstance(loss, str) or loss not in LOSSES:
        raise InputError(f"loss must be one of {', '.join(LOSSES)}, not {loss!r}.")
    per_expiry = per_expiry or isinstance(start, PerExpiry)
    space = Space.of(inner_model(start), bounds, fixed, feller)
    if starts is None:
        starts = (
            1 + 2 * (space.free.size**2 // 8 + space.free.size // 2)
            if isinstance(model, type)
            else 1
        )
    require_count("starts", starts, 1)
    book = Book(values, market, space.template, method, key)
    plan = _plan(book, optimizer, tolerance, max_steps, robust, progress)
    _screen(book, loss)

    def finished(fitted: Any, errors: np.ndarray, train: Score, *ending: Any) -> Fit:
        status, message, *warnings = ending
        if book.left_out:
            reasons = ", ".join(f"{count} {reason}" for reason, count in book.left_out.items())
            warnings.insert(
                0, f"Left out {train.left_out} of {math.prod(book.shape)} quotes: {reasons}."
            )
        named = dict(zip(space.names, errors.T.tolist(), strict=True))
        plan.progress(1.0, "done")
        return Fit(fitted, market, status, message, tuple(warnings), loss, named, train, method)

    def failed(status: Status, message: str) -> Fit:
        nothing, unpriced = np.full(len(space.names), np.nan), np.full(book.size, np.nan)
        # The product makes the derivatives NaN as well.
        fitted = space.model(as_float(nothing) * quotes.mid.sum())
        return finished(fitted, nothing, score_prices(book, unpriced, unpriced), status, message)

    if shortage := _shortage(book, space.free.size, per_expiry):
        return failed(Status.INVALID_INPUT, shortage)
    maturities, problem_of = np.unique(book.maturity * per_expiry, return_inverse=True)
    objective = Objective(book, space, problem_of, loss)
    points = _start_points(space, start, maturities, starts, is_given=not isinstance(model, type))
    with np.errstate(invalid="ignore", over="ignore"):
        x, outcome = minimise(objective, points, plan)
    solved = np.flatnonzero(outcome == Outcome.CONVERGED)
    if not solved.size:
        return failed(Status.NOT_CONVERGED, f"The fit did not converge: {_FAILURES[outcome[0]]}.")

    spreads = diagnostics.standard_errors(objective, x[solved], solved)
    warnings = diagnostics.parameter_warnings(space, x[solved], spreads)
    warnings += diagnostics.calendar_warnings(objective, x[solved], solved)
    errors = np.full((solved.size, len(space.names)), np.nan)
    errors[:, space.free] = spreads * space.slopes(x[solved])
    parameters = as_float(space.parameters(x[solved]))
    if implicit.is_traced(quotes):
        parameters = implicit.following(quotes, parameters, objective, x[solved], solved)
    train = _train_score(objective, x, outcome)
    warnings += _misfit_warnings(book, train)
    message = f"Converged on {train.count} quote{'s' * (train.count > 1)}."
    if not per_expiry:
        return finished(space.model(parameters[0]), errors[0], train, Status.OK, message, *warnings)
    fitted = PerExpiry(maturities[solved], space.model(parameters))
    return finished(fitted, errors, train, Status.OK, message, *warnings)


def _start(model: Any) -> AbstractModel | PerExpiry:
    """A model with valid parameters, whatever form the caller gave it in."""
    if isinstance(model, type) and issubclass(model, AbstractModel):
        return example_of(model)
    model = model.model if isinstance(model, Fit) else model
    if not isinstance(model, AbstractModel | PerExpiry):
        raise InputError(
            f"model must be a class such as jp.Heston, a model or a Fit, not {model!r}."
        )
    for leaf in [] if implicit.is_traced(model) else leaves(model):
        if not np.all(leaf.declared.accepts(np.asarray(leaf.value))):
            raise InputError(f"To start from, {leaf.name} must be {leaf.declared.requirement()}.")
        if isinstance(model, AbstractModel) and np.size(leaf.value) != 1:
            raise InputError(f"To start from, {leaf.name} must be one number, or use jp.PerExpiry.")
    return model


def _start_points(
    space: Space,
    start: AbstractModel | PerExpiry,
    maturities: np.ndarray,
    count: int,
    is_given: bool,
) -> np.ndarray:
    """Coordinates of shape (start, problem, parameter), the caller's own point first."""
    points = np.repeat(space.starts(count)[:, None], maturities.size, axis=1)
    if is_given:
        nearest = np.zeros(maturities.size, int)
        if isinstance(start, PerExpiry):
            nearest = np.abs(maturities[:, None] - np.asarray(start.maturities)).argmin(axis=1)
        fields = jax.tree.leaves(inner_model(start))
        given = np.stack([np.take(np.asarray(x, float), nearest, mode="clip") for x in fields], -1)
        points[0] = space.coordinates(given[:, space.free])
    return points


def _plan(
    book: Book, optimizer: Any, tolerance: Any, max_steps: Any, robust: bool, progress: Any
) -> Plan:
    is_rough = optimizer is not None or book.chosen.needs_key
    if tolerance is None:
        tolerance = 1e-3 if is_rough or book.size > _SMALL_CHAIN else 1e-6
    if not isinstance(tolerance, Real) or not 0 < tolerance < 1:
        raise InputError(f"tolerance must be a number between 0 and 1, not {tolerance!r}.")
    if max_steps is None:
        max_steps = 1000 if optimizer is None else 10_000
    require_count("max_steps", max_steps, 1)
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function of (share, stage), not {progress!r}.")
    rounding = float(np.finfo(book.quotes.mid.dtype).eps)
    return Plan(
        search=levenberg_marquardt if optimizer is None else with_optax(optimizer),
        tolerance=Tolerance(
            max(float(tolerance), 100 * rounding), 1e-5 if is_rough else max(1e-8, 10 * rounding)
        ),
        max_steps=max_steps,
        robust=robust,
        progress=progress or (lambda share, stage: None),
    )


def _screen(book: Book, loss: str) -> None:
    """Leave out the quotes that this loss cannot use."""
    if loss == "vol":
        if not book.has_vols:
            raise UnsupportedError("The vol loss cannot fit Asian options or use a CIR rate.")
        book.leave_out(np.isnan(book.quoted_vol), "with no implied volatility")
    if loss in ("spread", "outside"):
        if book.quotes.bid is None:
            raise InputError(
                f"The {loss} loss needs bids and asks, and these quotes have only mids."
            )
        book.leave_out(~np.isfinite(book.quotes.ask - book.quotes.bid), "with no bid and ask")


def _shortage(book: Book, parameters: int, per_expiry: bool) -> str | None:
    """Why there are too few quotes, if so. Otherwise the expiries that are short are left out."""
    option = book.quotes.option
    strike = np.zeros(book.size) if option.strike is None else option.strike / book.market.spot
    # A call and a put at one strike say the same about the model. A bare payoff says nothing.
    telling = np.isfinite(book.quoted_vol) | (not book.has_vols)
    distinct, _ = np.unique(np.stack([book.maturity, strike])[:, telling], axis=1)
    expiries, counts = np.unique(distinct * per_expiry, return_counts=True)
    needed, most = parameters + (parameters > 1), counts.max(initial=0)
    if most < needed:
        return (
            f"Too few quotes: fitting {parameters} parameter{'s' * (parameters > 1)} takes at "
            f"least {needed} with time value at different strikes"
            f"{' of one expiry' if per_expiry else ' or expiries'}, and there are {most}."
        )
    short = ~np.isin(book.maturity * per_expiry, expiries[counts >= needed])
    book.leave_out(short, f"at expiries with fewer than {needed} strikes")
    return None


def _train_score(objective: Objective, x: np.ndarray, outcome: np.ndarray) -> Score:
    """The figures at `x`, once the quotes of any expiry that failed are left out of the book."""
    book, space = objective.book, objective.space
    failed = (outcome != Outcome.CONVERGED)[objective.problem_of]
    book.leave_out(failed, "at expiries whose fit did not converge")
    prices, vols = objective.prices[~failed], objective.vols[~failed]
    if not objective.in_vols:
        vols = book.vols(prices, space.model(space.parameters(x)[objective.problem_of[~failed]]))
    return score_prices(book, prices, vols)


def _misfit_warnings(book: Book, train: Score) -> list[str]:
    warnings = []
    if below := np.sum(book.vol_status == Status.BELOW_BOUND):
        warnings.append(
            f"{below} of the quotes lie below any model's price in this market. If they are many, "
            "check the spot, the rate and the dividends."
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
