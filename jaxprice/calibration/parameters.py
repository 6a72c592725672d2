"""`fit_parameters`: a whole fit as one pure function."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice._runtime.compiling import Static, compiled, is_bare
from jaxprice._runtime.mapping import as_own_job
from jaxprice.calibration.constraints import space_around
from jaxprice.calibration.defect_correction import Outcome, Settings
from jaxprice.calibration.flat_quotes import FlatQuotes, faults, flattened, has_vols
from jaxprice.calibration.implicit import Solved, parameters_and_loss
from jaxprice.calibration.losses import check_loss, unusable
from jaxprice.calibration.minimising import minimise, search_settings
from jaxprice.calibration.space import ParameterSpace
from jaxprice.dispatch import check_arguments, choose_method
from jaxprice.errors import InputError
from jaxprice.fields import batch_shape, leaves
from jaxprice.implied import implied_vol
from jaxprice.market import Market
from jaxprice.market.padding import padded
from jaxprice.methods.base import AbstractMethod
from jaxprice.models import AbstractModel
from jaxprice.quotes import Quotes
from jaxprice.results import Result
from jaxprice.status import Status


class FittedParameters(Result):
    """What `fit_parameters` returns.

    Attributes:
        model: The fitted model. Its parameters are NaN unless the status is `OK`.
        status: `OK`; `INVALID_INPUT` for an invalid start or too few quotes; `NOT_CONVERGED`.
        loss: The loss at that model: a sum over the quotes, in their own units.
        steps: How many steps the optimiser took.
        left_out: How many quotes other than NaN ones were of no use, such as crossed ones.
    """

    model: Any
    status: Array
    loss: Array
    steps: Array
    left_out: Array


def fit_parameters(
    quotes: Quotes,
    market: Market,
    start: AbstractModel,
    method: AbstractMethod | None = None,
    *,
    loss: str = "price",
    robust: bool = False,
    optimizer: Any = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    fixed: Mapping[str, float] | None = None,
    feller: bool = False,
    max_steps: int | None = None,
    tolerance: float | None = None,
    key: Array | None = None,
) -> FittedParameters:
    """Fit a model's parameters to quotes, as a pure function for `jit`, `vmap` and `grad`.

    The last steps and the test of convergence use the autodiff Jacobian of the method's own
    prices. First derivatives in the quotes and the market follow the implicit function theorem.
    `calibrate` adds start points, standard errors and warnings.

    Args:
        quotes: The quotes, of any shape. NaN prices are padding.
        market: The spot, rates and dividends.
        start: The model to start from, with one number for each parameter.
        method: The pricing method; by default the best deterministic one.
        loss: `"price"`, `"absolute"`, `"vol"`, `"spread"` or `"outside"`, as for `calibrate`.
        robust: Let the weight of a quote fade once its error is far beyond the typical one.
        optimizer: An optax optimiser, in place of Levenberg-Marquardt.
        bounds: `(low, high)` by parameter name. `None` keeps the default for that end.
        fixed: Values by parameter name, which are not fitted.
        feller: Require 2 kappa theta >= xi^2.
        max_steps: The most steps in all: by default 1,000, or 10,000 with optax.
        tolerance: Stop once the loss could fall by less than this share of itself: by default
            1e-6, or 5e-3 with optax or `MonteCarlo`.
        key: A `jax.random.key`, for `MonteCarlo`. Every pricing uses the same one.

    Returns:
        The model, a status, the loss and the number of steps.

    Example:
        >>> import jax
        >>> import jaxprice as jp
        >>> puts, market = jp.European("put", [90.0, 100.0, 110.0], 1.0), jp.Market(100.0, 0.05)
        >>> start = jp.BlackScholes(0.5)
        >>> def vol(mids):
        ...     return jp.fit_parameters(jp.Quotes(puts, mids), market, start).model.vol
        >>> days = jax.numpy.array([[3.75, 7.46, 12.66], [5.31, 9.35, 14.66]])
        >>> print([f"{x:.2f}" for x in jax.vmap(vol)(days)])
        ['0.25', '0.30']
    """
    _check(quotes, market, start, method)
    chosen = choose_method(quotes.option, market, start, method, key)
    check_loss(loss, has_vols(quotes.option, market), quotes.bid is not None)
    settings = search_settings(
        optimizer=optimizer,
        tolerance=tolerance,
        max_steps=max_steps,
        is_total=True,
        robust=robust,
        starts=1,
        is_simulated=chosen.needs_key,
    )
    start = jax.tree.map(_as_number, start)
    space = space_around(start, bounds, fixed, feller)
    arguments = quotes, market, start, method, key, space, settings, Static(loss)
    if not is_bare(jax.tree.leaves(arguments)):
        return _traced_fit(*arguments)
    solved, left_out = _solve(quotes, padded(market), *arguments[2:], xp=np)
    return jax.device_put(_result(quotes, market, solved, left_out, np))


def _check(quotes: Any, market: Any, start: Any, method: Any) -> None:
    if not isinstance(quotes, Quotes):
        raise InputError(f"quotes must be jp.Quotes(option, mid), not {quotes!r}.")
    check_arguments(quotes.option, market, method=method)
    if not isinstance(start, AbstractModel):
        raise InputError(
            f"start must be a model such as jp.BlackScholes(0.2), not {start!r}. jp.calibrate "
            "also takes a class, a fit, a model per expiry or a surface."
        )
    for leaf in leaves(start):
        if np.size(leaf.value) != 1:
            raise InputError(
                f"To start from, {leaf.name} must be one number. Use jax.vmap for many."
            )
    if 0 in batch_shape((quotes, market)):
        raise InputError("There are no quotes to fit.")


def _as_number(value: Any) -> Any:
    """A start's parameter, on which the minimum does not depend."""
    if isinstance(value, jax.core.Tracer):
        return lax.stop_gradient(value).reshape(())
    return np.asarray(value).reshape(())


@compiled
def _traced_fit(quotes: Quotes, market: Market, *others: Any) -> FittedParameters:
    solved, left_out = as_own_job(_traced_solve, *lax.stop_gradient((quotes, market)), *others)
    return _result(quotes, market, solved, left_out, jnp)


@compiled
def _traced_solve(*arguments: Any) -> tuple[Solved, Array]:
    return _solve(*arguments, xp=jnp)


def _solve(
    quotes: Any,
    market: Market,
    start: AbstractModel,
    method: AbstractMethod | None,
    key: Array | None,
    space: ParameterSpace,
    settings: Settings,
    loss: Static[str],
    *,
    xp: Any,
) -> tuple[Solved, Any]:
    """The fit, and how many quotes it left out."""
    quotes, market = flattened(quotes, market, xp)
    used = ~xp.stack(list(faults(quotes, market).values())).any(axis=0)
    vols = xp.full_like(quotes.mid, xp.nan)
    if has_vols(quotes.option, market):
        found = implied_vol(xp.where(used, quotes.mid, xp.nan), quotes.option, market)
        vols, used = xp.asarray(found.vol), used & (xp.asarray(found.status) != Status.ABOVE_BOUND)
    for flags in unusable(loss.value, quotes, vols).values():
        used &= ~flags
    flat = FlatQuotes(quotes, market, vols, used, method, key)
    values = xp.stack(
        [xp.where(x.declared.accepts(x.value), x.value, xp.nan) for x in leaves(start)]
    )
    ending = minimise(flat, space, space.coordinates(values), settings, loss.value)
    # Short of its minimum, a fit could say so only in its status.
    outcome = xp.where(ending.outcome == Outcome.BLOCKED, Outcome.NO_PRICES, ending.outcome)
    left_out = (~used & ~xp.isnan(quotes.mid)).sum().astype("int32")
    return Solved(flat, space, ending._replace(outcome=outcome), loss), left_out


def _result(
    quotes: Quotes, market: Market, solved: Solved, left_out: Any, xp: Any
) -> FittedParameters:
    parameters, loss = parameters_and_loss(quotes, market, solved)
    ending = solved.ending
    status = xp.where(ending.outcome == Outcome.INVALID, Status.INVALID_INPUT, Status.NOT_CONVERGED)
    status = xp.where(ending.is_fitted, Status.OK, status).astype("int32")
    model = solved.space.model(xp.asarray(parameters))
    return FittedParameters(model, status, loss, ending.steps, left_out)
