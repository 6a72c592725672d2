"""The loop of a fit: price the trial point, and advance by `defect_correction.py`.

Under `jit` it is one `while_loop`. On NumPy's arrays Python calls the same two compiled steps in
turn, on a few fixed shapes, so that a further chain compiles nothing and pricing uses every core.
"""

from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxprice.calibration.defect_correction import (
    Outcome,
    Priced,
    Problem,
    Settings,
    State,
    advance,
    first_state,
)
from jaxprice.calibration.flat_quotes import FlatQuotes
from jaxprice.calibration.losses import Loss
from jaxprice.calibration.search import LevenbergMarquardt, Optax, Tolerance
from jaxprice.calibration.space import ParameterSpace
from jaxprice.calibration.surrogates import is_exact, surrogate_for
from jaxprice.errors import InputError
from jaxprice.fields import leaves, replace
from jaxprice.methods.base import require_count
from jaxprice.numerics.namespaces import namespace

# The loose tolerance stops within about a standard error of the minimum.
_TIGHT, LOOSE = 1e-6, 5e-3
# A price below this share of the spot has no volatility to speak of, but the European one has.
LEAST_PRICE = 1e-7
_LEAST_SIZE = 2048
_NO_LIMIT = 2**30


class Ending(NamedTuple):
    """The last anchor of a fit, and how the fit ended.

    Attributes:
        x: The coordinates.
        prices: The method's price of each quote there.
        values: What the loss sees: those as shares of `level`, or their implied volatilities.
        jacobian: Their derivatives in the coordinates.
        level: The spot that prices are divided by.
        width: The width of a robust loss.
        steps: The steps of all searches.
        outcome: An `Outcome`.
    """

    x: Any
    prices: Any
    values: Any
    jacobian: Any
    level: Any
    width: Any
    steps: Any
    outcome: Any

    @property
    def is_fitted(self) -> Any:
        """Whether no step that the method can price lowers the loss."""
        return (self.outcome == Outcome.CONVERGED) | (self.outcome == Outcome.BLOCKED)

    def loss(self, name: str, flat: FlatQuotes) -> Loss:
        """The loss that was minimised."""
        loss = Loss.of(name, flat.quotes, flat.quoted_vol, flat.used, self.level)
        return loss._replace(width=self.width)


def search_settings(
    *,
    optimizer: Any,
    tolerance: Any,
    max_steps: int | None,
    is_total: bool,
    robust: bool,
    starts: int,
    is_simulated: bool,
) -> Settings:
    """The caller's settings, checked. `is_total` applies `max_steps` to all searches together."""
    is_noisy = optimizer is not None or is_simulated
    if tolerance is None:
        tolerance = LOOSE if is_noisy else _TIGHT
    if not isinstance(tolerance, Real) or not 0 < float(tolerance) < 1:
        raise InputError(f"tolerance must be a number between 0 and 1, not {tolerance!r}.")
    if max_steps is None:
        max_steps = 1000 if optimizer is None else 10_000
    require_count("max_steps", max_steps, 1)
    require_count("starts", starts, 1)
    rounding = float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps)
    least_error = 1e-5 if is_noisy else max(1e-8, 10 * rounding)
    steps = np.int32(min(max_steps, _NO_LIMIT))
    return Settings(
        rule=LevenbergMarquardt() if optimizer is None else Optax(optimizer),
        tolerance=Tolerance(*np.array([max(float(tolerance), 100 * rounding), least_error])),
        max_steps=steps,
        total_steps=steps if is_total else np.int32(_NO_LIMIT),
        robust=np.bool_(robust),
        starts=np.int32(starts),
    )


def least_quotes(parameters: Any) -> Any:
    """How many informative quotes a fit of so many parameters needs."""
    return parameters + (parameters > 1)


def minimise(
    flat: FlatQuotes,
    space: ParameterSpace,
    start: Any,
    settings: Settings,
    loss: str,
    *,
    spare_jacobian: bool = False,
    progress: Callable[[float, str], object] = lambda share, stage: None,
) -> Ending:
    """Fit the quotes from the coordinates `start`. A start of NaN, or too few quotes, is invalid.

    With `spare_jacobian`, a fit on NumPy's arrays differentiates the method's prices only once the
    surrogate has predicted them poorly.
    """
    xp, size, in_vols = namespace(flat.used), flat.used.size, loss == "vol"
    is_bare, dtype = xp is np, flat.quotes.mid.dtype
    level = xp.where(flat.used, flat.market.spot, 0.0).sum() / xp.maximum(flat.used.sum(), 1)
    level, start = xp.where(level > 0, level, 1.0).astype(dtype), start.astype(dtype)
    room = _padded_size(size) if is_bare else size
    whole = _padded(flat, room)
    surrogate, guess = surrogate_for(whole, level, in_vols)
    loss_of = Loss.of(loss, whole.quotes, whole.quoted_vol, whole.used, level)
    problem = Problem(surrogate, loss_of, space, settings)
    exact = is_exact(flat, space.model(start), in_vols)

    def one_round(state: State) -> State:
        if is_bare:
            progress(1 - 0.7**state.rounds, "refining" if state.rounds else "searching")
        with_jacobian = not exact and (not spare_jacobian or bool(state.needs_jacobian))
        wanted = flat.only(state.rounds > 0)
        found = true_values(wanted, space, state.trial.x, level, in_vols, with_jacobian)
        prices, values, jacobian = (_lengthened(x, room) for x in found)
        priced = Priced(prices, values, jacobian, xp.asarray(exact or with_jacobian))
        state = advance(problem, state, priced)
        return jax.device_get(state) if is_bare else state

    has_enough = flat.informative().sum() >= least_quotes(space.is_free.sum())
    is_valid = xp.isfinite(start).all() & has_enough
    state = first_state(jax.device_get(guess) if is_bare else guess, start)
    state = state._replace(outcome=xp.where(is_valid, Outcome.OPEN, Outcome.INVALID).astype("i"))
    if is_bare:
        while state.outcome == Outcome.OPEN:
            state = one_round(state)
    else:
        state = lax.while_loop(lambda state: state.outcome == Outcome.OPEN, one_round, state)
    x, anchor = state.anchor.x, state.anchor
    prices, values, jacobian = anchor.prices[:size], anchor.values[:size], anchor.jacobian[:size]
    return Ending(x, prices, values, jacobian, level, state.width, state.steps, state.outcome)


def true_values(
    flat: FlatQuotes, space: ParameterSpace, x: Any, level: Any, in_vols: bool, with_jacobian: bool
) -> tuple[Any, Any, Any]:
    """The method's prices at `x`, the values f that the loss sees, and J or else NaN."""
    xp, dtype = namespace(flat.used), flat.quotes.mid.dtype
    model = space.model(space.parameters(x))
    jacobian = xp.full((flat.used.size, x.size), xp.nan, dtype)
    with_jacobian &= xp is not np or bool(flat.used.any())
    if with_jacobian:
        prices, jacobian = flat.prices_and_jacobian(model)
        jacobian = space.in_coordinates(jacobian, x).astype(dtype)
    else:
        prices = flat.prices(model)
    if not in_vols:
        return prices, prices / level, jacobian / level
    vols = xp.where(prices > LEAST_PRICE * flat.market.spot, flat.vols(prices, model), xp.nan)
    if with_jacobian:
        vegas = flat.vegas(vols)
        jacobian /= xp.where(vegas > 0, vegas, xp.nan)[:, None]
    return prices, vols.astype(dtype), jacobian


def _padded_size(size: int) -> int:
    room = _LEAST_SIZE
    while room < size:
        room *= 8
    return room


def _padded(flat: FlatQuotes, size: int) -> FlatQuotes:
    """The quotes, and unused ones after them up to `size`."""
    if size == flat.used.size:
        return flat
    inputs = flat.quotes, flat.market, flat.quoted_vol
    fields = [_lengthened(x.value, size) if x.batch_shape else x.value for x in leaves(inputs)]
    quotes, market, quoted_vol = jax.tree.unflatten(jax.tree.structure(inputs), fields)
    used = np.pad(flat.used, (0, size - flat.used.size))
    return replace(flat, quotes=quotes, market=market, quoted_vol=quoted_vol, used=used)


def _lengthened(values: Any, size: int) -> Any:
    if len(values) == size:
        return values
    widths = [(0, size - len(values))] + [(0, 0)] * (values.ndim - 1)
    return np.pad(values, widths, constant_values=np.nan)
