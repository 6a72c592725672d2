"""Check what `calibrate` was given, and choose what it was not."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxprice.calibration.constraints import finite_range
from jaxprice.calibration.defect_correction import THOROUGH, Settings
from jaxprice.calibration.fit import Fit
from jaxprice.calibration.implicit import is_traced
from jaxprice.calibration.minimising import LOOSE, least_quotes, search_settings
from jaxprice.calibration.names import inner_model
from jaxprice.calibration.quote_table import QuoteTable
from jaxprice.errors import InputError
from jaxprice.fields import Parameter, leaves
from jaxprice.models import AbstractModel, PerExpiry
from jaxprice.surface import Surface

Start = type[AbstractModel | Surface] | AbstractModel | PerExpiry | Surface | Fit

# These defaults weigh time against accuracy. `python -m benchmarks.calibration` measures both.

# Up to this many grid solves a pricing, it costs little to find the minimum to many digits.
_FEW_SOLVES = 24
# This tolerance stops within about a standard error of a slice's minimum.
_LOOSE_PER_EXPIRY = 5e-2
_MANY_QUOTES = 250


@dataclasses.dataclass(frozen=True, kw_only=True)
class FitOptions:
    """The keywords of `calibrate`, which documents them."""

    loss: str = "price"
    robust: bool = False
    optimizer: Any = None
    per_expiry: bool = False
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None
    fixed: Mapping[str, float] | None = None
    feller: bool = False
    starts: int | None = None
    max_steps: int | None = None
    tolerance: float | None = None
    progress: Callable[[float, str], None] | None = None


def is_surface(model: Any) -> bool:
    """Whether the caller asked for a surface: by its class, or by an earlier one."""
    return model is Surface or isinstance(model.model if isinstance(model, Fit) else model, Surface)


def progress_of(options: FitOptions) -> Callable[[float, str], None]:
    """The caller's function of progress, or one that does nothing."""
    if options.progress is not None and not callable(options.progress):
        raise InputError(
            f"progress must be a function of (share, stage), not {options.progress!r}."
        )
    return options.progress or (lambda share, stage: None)


def starting_model(model: Any) -> AbstractModel | PerExpiry:
    """A model with valid parameters, whatever form the caller gave it in."""
    if isinstance(model, type) and issubclass(model, AbstractModel):
        return example_of(model)
    model = model.model if isinstance(model, Fit) else model
    if not isinstance(model, AbstractModel | PerExpiry):
        raise InputError(
            f"model must be a class such as jp.Heston, a model or a Fit, not {model!r}."
        )
    for leaf in [] if is_traced(model) else leaves(model):
        if not np.all(leaf.declared.accepts(np.asarray(leaf.value))):
            raise InputError(f"To start from, {leaf.name} must be {leaf.declared.requirement()}.")
        if isinstance(model, AbstractModel) and np.size(leaf.value) != 1:
            raise InputError(f"To start from, {leaf.name} must be one number, or use jp.PerExpiry.")
    return model


def example_of(kind: type[AbstractModel]) -> AbstractModel:
    """A model of this class, with each parameter where its start points are centred."""
    values = {}
    for field in dataclasses.fields(kind):
        declared = field.metadata.get("converter")
        if isinstance(declared, Parameter):
            limits = declared.starts or declared.bounds or (declared.low, declared.high)
            values[field.name] = float(sum(finite_range(*limits))) / 2
        elif field.default is dataclasses.MISSING:
            raise InputError(
                f"{kind.__name__}.{field.name} does not say where to start. Pass a model to start "
                "from, or declare eqx.field(converter=jp.Parameter(bounds=..., starts=...))."
            )
    try:
        return kind(**values)
    except TypeError as error:
        raise InputError(
            f"Cannot make a {kind.__name__} ({error}). Pass one to start from."
        ) from None


def given_start(start: AbstractModel | PerExpiry, maturity: float) -> np.ndarray:
    """The parameters of the caller's model, at its expiry nearest to this one."""
    nearest = (
        np.abs(np.asarray(start.maturities) - maturity).argmin()
        if isinstance(start, PerExpiry)
        else 0
    )
    fields = jax.tree.leaves(inner_model(start))
    return np.array([np.take(np.asarray(x, float), nearest, mode="clip") for x in fields])


def settings_for(
    table: QuoteTable, model: AbstractModel, parameters: int, is_given: bool, options: FitOptions
) -> tuple[Settings, bool]:
    """The caller's settings with defaults that suit the quotes, and whether to spare Jacobians."""
    tolerance, starts = options.tolerance, options.starts
    is_simulated = table.chosen.needs_key
    is_costly = table.size > 0 and table.flat.slow_solves(model) > _FEW_SOLVES
    if tolerance is None and (is_costly or is_simulated or options.optimizer is not None):
        tolerance = _LOOSE_PER_EXPIRY if options.per_expiry else LOOSE
    if starts is None:
        # More parameters make more local minima, and more quotes make fewer.
        is_large = table.size > _MANY_QUOTES and not options.per_expiry
        starts = 1 if is_given else parameters if is_large else 2 * parameters
    settings = search_settings(
        optimizer=options.optimizer,
        tolerance=tolerance,
        max_steps=options.max_steps,
        is_total=False,
        robust=options.robust,
        starts=starts,
        is_simulated=is_simulated,
    )
    return settings, is_costly and table.method is None and settings.tolerance.share >= THOROUGH


def shortage(table: QuoteTable, parameters: int, per_expiry: bool) -> str | None:
    """Why there are too few quotes, if so. Otherwise the expiries that are short are left out."""
    distinct = table.maturity[table.flat.informative()] if table.size else np.zeros(0)
    expiries, counts = np.unique(distinct * per_expiry, return_counts=True)
    needed, most = least_quotes(parameters), counts.max(initial=0)
    if most < needed:
        return (
            f"Too few quotes: fitting {parameters} parameter{'s' * (parameters > 1)} takes at "
            f"least {needed} with time value at different strikes"
            f"{' of one expiry' if per_expiry else ' or expiries'}, and there are {most}."
        )
    short = ~np.isin(table.maturity * per_expiry, expiries[counts >= needed])
    table.leave_out(short, f"at expiries with fewer than {needed} strikes")
    return None
