"""The caller's bounds, fixed values and Feller condition, checked and turned into a space."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxprice._dates import refuse_dates
from jaxprice.calibration.implicit import is_traced
from jaxprice.calibration.space import MARGIN, ParameterSpace
from jaxprice.errors import InputError
from jaxprice.fields import Leaf, leaves
from jaxprice.models import AbstractModel, AbstractStochasticVolModel
from jaxprice.numerics.namespaces import namespace

# 2 kappa theta >= xi^2 is linear in the logarithms, with these weights.
_FELLER = {"kappa": -1.0, "theta": -1.0, "xi": 2.0}
# A positive parameter whose bounds are further apart than this factor is fitted as a logarithm.
_DECADES = 30


def space_around(
    model: AbstractModel,
    bounds: Mapping[str, Any] | None,
    fixed: Mapping[str, Any] | None,
    feller: bool,
) -> ParameterSpace:
    """The space around `model`, whose values widen the default bounds if they lie outside."""
    fields = {leaf.name: leaf for leaf in leaves(model)}
    bounds, fixed = (_by_name(*x, fields) for x in (("bounds", bounds), ("fixed", fixed)))
    if feller and not isinstance(model, AbstractStochasticVolModel):
        raise InputError(f"{type(model).__name__} has no Feller condition.")
    given = {name: _given_bounds(name, bounds.get(name)) for name in fields}
    values = {name: _fixed(fields[name], value) for name, value in fixed.items()}
    normal = np.array([feller * _FELLER.get(name, 0.0) for name in fields])

    # A traced start cannot be checked, so the constraints are checked without it.
    known = {
        name: leaf._replace(
            value=np.nan if is_traced(leaf.value) else np.asarray(leaf.value, float)
        )
        for name, leaf in fields.items()
    }
    for name, leaf in known.items():
        low, high = _bounds(leaf, given[name])
        if not low <= high:
            raise InputError(
                f"The bounds ({low:g}, {high:g}) leave no value for {name}, which must be "
                f"{leaf.declared.requirement()}."
            )
        if name in values and name in bounds and not low <= values[name] <= high:
            raise InputError(f"{name} is fixed at {values[name]:g}, outside its bounds.")

    def space_of(fields: Mapping[str, Leaf]) -> ParameterSpace:
        xp = namespace(*(leaf.value for leaf in fields.values()))
        limits = [(values[x],) * 2 if x in values else _bounds(fields[x], given[x]) for x in fields]
        low, high = xp.asarray(limits, float).T
        low = xp.where((normal != 0) & (low < high), xp.maximum(low, MARGIN), low)
        ranges = [_start_range(*each) for each in zip(fields.values(), low, high, strict=True)]
        return ParameterSpace(
            structure=jax.tree.structure(model),
            names=tuple(fields),
            bounds=xp.stack([low, high]),
            start_range=xp.asarray(ranges, float).T,
            is_log=(normal != 0) | ((low > 0) & (high > _DECADES * low)),
            normal=normal,
        )

    space = space_of(known)
    if not space.is_free.any():
        raise InputError("Every parameter is fixed, so there is nothing to fit.")
    feasible = space.feasible
    if feller and feasible.nearest(space.start(0)) @ normal > feasible.limit + 1e-9:
        raise InputError("No parameters within the bounds meet the Feller condition.")
    return space_of(fields) if is_traced(model) else space


def _by_name(keyword: str, given: Any, fields: Mapping[str, Leaf]) -> Mapping[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"{keyword} must be a dict keyed by parameter, not {given!r}.")
    if unknown := [name for name in given if name not in fields]:
        raise InputError(f"{keyword} names {unknown[0]!r}; the parameters are {', '.join(fields)}.")
    return given


def _fixed(leaf: Leaf, value: Any) -> float:
    refuse_dates(f"fixed {leaf.name}", value)
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise InputError(f"fixed {leaf.name} must be one number, not {value!r}.") from None
    leaf.declared.check(f"fixed {leaf.name}", number)
    return number


def _given_bounds(name: str, given: Any) -> tuple[float | None, float | None]:
    if given is None:
        return None, None
    refuse_dates(f"A bound of {name}", given)
    try:
        low, high = (None if end is None else float(end) for end in given)
    except (TypeError, ValueError):
        raise InputError(f"The bounds of {name} must be (low, high), not {given!r}.") from None
    return low, high


def _bounds(leaf: Leaf, given: tuple[float | None, float | None]) -> tuple[Any, Any]:
    """The bounds that were asked for, in which `None` keeps the default, or else the default."""
    declared, xp = leaf.declared, namespace(leaf.value)
    least = declared.low + MARGIN * declared.open_low
    most = declared.high - MARGIN * declared.open_high
    low, high = getattr(declared, "bounds", None) or (least, most)
    low = xp.fmin(low, xp.min(leaf.value)) if given[0] is None else given[0]
    high = xp.fmax(high, xp.max(leaf.value)) if given[1] is None else given[1]
    return xp.maximum(low, least), xp.minimum(high, most)


def _start_range(leaf: Leaf, low: Any, high: Any) -> tuple[Any, Any]:
    """Where start points lie: in the declared range as far as the bounds allow."""
    xp = namespace(leaf.value, low, high)
    first, last = getattr(leaf.declared, "starts", None) or (math.nan, math.nan)
    if math.isnan(first):
        centre = xp.where(xp.isinf(high - low), xp.mean(leaf.value), xp.nan)
        reach = xp.where(centre == 0, 0.5, abs(centre) / 2)
        first, last = centre - reach, centre + reach
    first, last = xp.maximum(first, low), xp.minimum(last, high)
    low, high = finite_range(low, high)
    inset = (high - low) / 10
    return xp.where(first < last, first, low + inset), xp.where(first < last, last, high - inset)


def finite_range(low: Any, high: Any) -> tuple[Any, Any]:
    """The range, cut to a width of 1 if it is open."""
    xp = namespace(low, high)
    low = xp.where(xp.isinf(low), xp.where(xp.isinf(high), -0.5, high - 1), low)
    return low, xp.where(xp.isinf(high), low + 1, high)
