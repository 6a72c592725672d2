"""`calibrate`: choose start points, run the fit of `minimising.py`, and say how far to trust it."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import concrete_or_error

from jaxprice._runtime.blocks import on_threads, rows_of
from jaxprice._runtime.compiling import Static
from jaxprice.calibration import arguments, diagnostics
from jaxprice.calibration.constraints import space_around
from jaxprice.calibration.defect_correction import Outcome
from jaxprice.calibration.fit import Fit
from jaxprice.calibration.flat_quotes import FlatQuotes, flattened
from jaxprice.calibration.implicit import Solved, is_traced, parameters_and_loss
from jaxprice.calibration.losses import check_loss, unusable
from jaxprice.calibration.minimising import LEAST_PRICE, minimise
from jaxprice.calibration.names import inner_model
from jaxprice.calibration.quote_table import QuoteTable
from jaxprice.calibration.scoring import Score, score_prices
from jaxprice.calibration.space import ParameterSpace
from jaxprice.calibration.surface.fitting import fit_surface
from jaxprice.errors import InputError
from jaxprice.fields import as_float, leaves
from jaxprice.market import Market
from jaxprice.methods.base import AbstractMethod
from jaxprice.methods.finite_difference import unchecked
from jaxprice.models import AbstractModel, PerExpiry
from jaxprice.quotes import Quotes
from jaxprice.status import Status

_FAILURES = {
    Outcome.OUT_OF_STEPS: "the search had not reached a minimum after max_steps steps",
    Outcome.OUT_OF_ROUNDS: "the prices kept changing from round to round",
    Outcome.NO_PRICES: "the method gives no price at the best parameters; narrow the bounds",
    Outcome.INVALID: "the model to start from is invalid",
}
_BLOCKED = "The fit stopped short of parameters at which the method gives no price."
_IN_DOUBT = (
    "At these parameters the grid doubts some of its prices, and jp.price withholds those. "
    "Narrow the bounds to avoid that."
)


class _Part(NamedTuple):
    """The fit of all the quotes, or of one expiry. `rows` says which of the caller's they are."""

    rows: np.ndarray
    solved: Solved


class _Report(NamedTuple):
    model: Any
    errors: np.ndarray
    train: Score
    status: Status
    message: str
    warnings: list[str]


def calibrate(
    quotes: Quotes,
    market: Market,
    model: arguments.Start,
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

    `jax.grad` and `jax.jacobian` give the derivatives of the fitted model in the quotes and the
    market. Under `jit` or `vmap`, use `fit_parameters`.

    Args:
        quotes: The quotes. Invalid ones are left out, with a warning.
        market: The spot, rates and dividends.
        model: A class, to search from several start points; or a model or a `Fit` to start from.
            `jp.Surface` needs no start, and none of the keywords from `loss` to `tolerance`.
        method: The pricing method; by default the best deterministic one.
        loss: Squared `"price"` error, `"absolute"` price error, squared `"vol"` error, squared
            error in units of the `"spread"`, or squared distance `"outside"` the spread.
        robust: Let the weight of a quote fade once its error is far beyond the typical one.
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

    Example:
        >>> import jaxprice as jp
        >>> puts = jp.European("put", [90.0, 100.0, 110.0], 1.0)
        >>> quotes = jp.Quotes(puts, [3.75, 7.46, 12.66])
        >>> fit = jp.calibrate(quotes, jp.Market(100.0, 0.05), jp.BlackScholes)
        >>> fit.ok, round(fit.parameters["vol"], 3)
        (True, 0.25)
    """
    options = arguments.FitOptions(
        loss=loss,
        robust=robust,
        optimizer=optimizer,
        per_expiry=per_expiry,
        bounds=bounds,
        fixed=fixed,
        feller=feller,
        starts=starts,
        max_steps=max_steps,
        tolerance=tolerance,
        progress=progress,
    )
    return fit_model(quotes, market, model, method, key, options)


def fit_model(
    quotes: Quotes,
    market: Market,
    model: arguments.Start,
    method: AbstractMethod | None,
    key: Array | None,
    options: arguments.FitOptions,
    shared: QuoteTable | None = None,
) -> Fit:
    """`calibrate`. Fits of several models may pass one `shared` table of these same quotes."""
    if arguments.is_surface(model):
        return fit_surface(quotes, market, method, key, options)
    start, is_given = arguments.starting_model(model), not isinstance(model, type)
    per_expiry = options.per_expiry or isinstance(start, PerExpiry)
    options = dataclasses.replace(options, per_expiry=per_expiry)
    known_quotes, known_market, start, key = _untraced((quotes, market, start, key))
    # Inside the caller's `jax.grad`, every pricer would otherwise be compiled a second time.
    with jax.core.eval_context():
        example = inner_model(start)
        space = space_around(example, options.bounds, options.fixed, options.feller)
        if shared is None:
            table = QuoteTable(known_quotes, known_market, example, method, key)
        else:
            table = shared.for_model(example)
        check_loss(options.loss, table.has_vols, bool(table.has_spread.any()) or not table.size)
        table.leave_out_each(unusable(options.loss, table.quotes, table.quoted_vol))
        parts, report = _fit_parts(table, space, start if is_given else None, options)
    arguments.progress_of(options)(1.0, "done")
    return Fit(
        model=_traced(report, parts, quotes, market),
        market=market,
        status=report.status,
        message=report.message,
        warnings=(*table.warnings(), *report.warnings),
        loss=options.loss,
        std_errors=dict(zip(space.names, report.errors.T.tolist(), strict=True)),
        train=report.train,
        method=method,
    )


def _untraced(arguments: Any) -> Any:
    """The values of what is being differentiated. Any other tracing is refused."""
    try:
        return jax.tree.map(lambda x: concrete_or_error(None, x) if is_traced(x) else x, arguments)
    except jax.errors.ConcretizationTypeError:
        raise InputError(
            "calibrate words its messages by the quotes' values, so it cannot run under jax.jit "
            "or jax.vmap. Call it bare, or use jp.fit_parameters."
        ) from None


def _fit_parts(
    table: QuoteTable,
    space: ParameterSpace,
    start: AbstractModel | PerExpiry | None,
    options: arguments.FitOptions,
) -> tuple[list[_Part], _Report]:
    """The parts that were fitted, in order of expiry, and what to say of them."""
    free, example = int(space.is_free.sum()), space.model(space.parameters(space.start(0)))
    settings, spare = arguments.settings_for(table, example, free, start is not None, options)
    progress = arguments.progress_of(options)
    if shortage := arguments.shortage(table, free, options.per_expiry):
        return [], _failure(table, space, Status.INVALID_INPUT, shortage)
    maturities, part_of = np.unique(table.maturity * options.per_expiry, return_inverse=True)
    shares = np.zeros(maturities.size)

    def fit_part(index: int) -> _Part:
        def tell(share: float, stage: str) -> None:
            shares[index] = share
            progress(float(shares.mean()), stage)

        own = part_of == index
        quoted = rows_of((table.quotes, table.market, table.flat.quoted_vol, own), own)
        flat, x = FlatQuotes(*quoted, table.method, table.key), space.start(0)
        if start is not None:
            x = space.coordinates(arguments.given_start(start, maturities[index]))
        run = functools.partial(minimise, spare_jacobian=spare, progress=tell)
        ending = run(flat, space, x, settings, options.loss)
        # The best parameters may lie where a grid withholds prices that are nearly right.
        lenient = unchecked(table.chosen, example)
        if ending.outcome == Outcome.NO_PRICES and lenient is not table.chosen:
            flat = dataclasses.replace(flat, method=lenient)
            ending = run(flat, space, x, settings, options.loss)
        return _Part(table.rows[own], Solved(flat, space, ending, Static(options.loss)))

    parts = on_threads(fit_part, range(maturities.size))
    is_fitted = np.array([part.solved.ending.is_fitted for part in parts])
    if not is_fitted.any():
        message = f"The fit did not converge: {_FAILURES[parts[0].solved.ending.outcome.item()]}."
        return [], _failure(table, space, Status.NOT_CONVERGED, message)
    table.leave_out(~is_fitted[part_of], "at expiries whose fit did not converge")
    parts = [part for part, flag in zip(parts, is_fitted, strict=True) if flag]
    return parts, _success(table, space, parts, options)


def _failure(table: QuoteTable, space: ParameterSpace, status: Status, message: str) -> _Report:
    nothing, unpriced = np.full(len(space.names), np.nan), np.full(table.size, np.nan)
    train = score_prices(table, unpriced, unpriced)
    return _Report(_as_model(space, nothing), nothing, train, status, message, [])


def _success(
    table: QuoteTable, space: ParameterSpace, parts: list[_Part], options: arguments.FitOptions
) -> _Report:
    endings, loss = [part.solved.ending for part in parts], options.loss
    x, errors = np.array([ending.x for ending in endings], float), []
    prices, vols = np.full((2, table.size), np.nan)
    part_of = np.zeros(table.size, int)
    for index, (rows, (flat, _, ending, _)) in enumerate(parts):
        errors.append(diagnostics.standard_errors(space, ending.loss(loss, flat), ending))
        places = np.searchsorted(table.rows, rows)
        prices[places], vols[places], part_of[places] = ending.prices, ending.values, index
    warnings = diagnostics.parameter_warnings(space, x, np.array(errors))
    parameters, errors = space.parameters(x), np.array(errors) * space.slopes(x)
    if options.per_expiry:
        model = PerExpiry(np.unique(table.maturity), _as_model(space, parameters))
        warnings += diagnostics.calendar_warnings(table, model)
    else:
        model, errors = _as_model(space, parameters[0]), errors[0]
    # The loss sees the surrogate's volatility where a price has next to no time value.
    if loss != "vol" or (prices <= LEAST_PRICE * table.market.spot).any():
        vols = table.vols(prices, space.model(parameters[part_of]))
    train = score_prices(table, prices, vols)
    warnings += [_BLOCKED] * any(ending.outcome == Outcome.BLOCKED for ending in endings)
    warnings += [_IN_DOUBT] * any(part.solved.flat.method is not table.method for part in parts)
    warnings += diagnostics.misfit_warnings(table, train)
    warnings += diagnostics.smile_warnings(table, train, loss, options.per_expiry)
    message = f"Converged on {train.count} quote{'s' * (train.count > 1)}."
    return _Report(model, errors, train, Status.OK, message, warnings)


def _as_model(space: ParameterSpace, parameters: np.ndarray) -> AbstractModel:
    return jax.tree.map(as_float, space.model(parameters))


def _traced(report: _Report, parts: list[_Part], quotes: Quotes, market: Market) -> Any:
    """The fitted model, with its derivatives in whichever inputs are being differentiated."""
    traced = [x for x in jax.tree.leaves((quotes, market)) if is_traced(x)]
    if not traced:
        return report.model
    if not parts:
        # The product makes the derivatives NaN as well.
        return jax.tree.map(lambda x: x * sum(map(jnp.sum, traced)), report.model)
    inputs, found = flattened(quotes, market, jnp), []
    for rows, solved in parts:
        fields = [x.value[rows] if x.batch_shape else x.value for x in leaves(inputs)]
        own_quotes, own_market = jax.tree.unflatten(jax.tree.structure(inputs), fields)
        found.append(parameters_and_loss(own_quotes, own_market, solved)[0])
    space = parts[0].solved.space
    if isinstance(report.model, PerExpiry):
        return PerExpiry(report.model.maturities, space.model(jnp.stack(found)))
    return space.model(found[0])
