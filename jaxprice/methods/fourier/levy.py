"""Tiles of Levy options with early exercise or cash dividends.

    V = K (control + premium)

`control` is the exact European price per unit of strike, with proportional dividends in place of
cash ones. `premium` is the induction's value of the option less its value of that control.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.contracts import American, Bermudan, Vanilla
from jaxprice.fields import replace, take
from jaxprice.market import CashDividends, Market
from jaxprice.methods._shared.withholding import FIRST_ORDER, withheld_beyond
from jaxprice.methods.fourier.american import carry_to
from jaxprice.methods.fourier.control import control_fractions
from jaxprice.methods.fourier.european import forward_value, value_and_gamma
from jaxprice.methods.fourier.induction import Today, extrapolated, induct
from jaxprice.methods.fourier.regions import Regions, region_ends
from jaxprice.methods.fourier.window import DISTANCES, Window, fit_window, reaches
from jaxprice.models import AbstractModel

# A boundary is read in mid-course, where steps are longest, and is not extrapolated.
_BOUNDARY_REFINEMENT = 16
# A kink between nodes leaves an error of up to a fifth of the fourth differences around it.
_ROUGHEST = 2.5e-4
# How far two runs whose steps distort a kink may differ.
_LARGEST_GAP = 2e-5
# A transform still above exp(_FADED), at this many times the nodes' highest frequency, is that of a
# law with atoms. They leave kinks in the value.
_FADED, _FAR_BEYOND = -10.0, 16
# Their ripples may then be this share of gamma, or of a gamma of 1 / spot if that is more.
_LARGEST_RIPPLE = 0.03


class _Reading(NamedTuple):
    """The premium at each spot, and whether it is exercised, rough, or too rough for a gamma."""

    premium: Array
    exercised: Array
    is_rough: Array
    lacks_gamma: Array


def levy_price(
    option: Vanilla,
    market: Market,
    model: AbstractModel,
    *,
    tolerance: float,
    points: int,
    steps: int,
    refinement: int,
) -> Array:
    """The (M, B) prices of a tile. With cash dividends its members must share spot and strike."""
    maturity = option.maturity
    kind, spot, _ = jnp.broadcast_arrays(option.kind, market.spot / option.strike, maturity)
    unit_option, unit_market = _per_unit_strike(option, market)

    # One transform prices the control, and the wings that size the window.
    times, cash, fractions, _ = unit_market.dividend_schedule(maturity)
    kept = jnp.prod(1 - jax.vmap(control_fractions)(unit_market, times, cash, fractions), axis=-1)
    growth, discount = kept * market.growth(maturity), market.discount(maturity)
    members, (wing_kinds, wing_forwards) = kind.shape[0], _wings(maturity)
    values, gammas = value_and_gamma(
        jnp.concatenate([kind, wing_kinds]),
        jnp.concatenate([spot * growth, wing_forwards]),
        jnp.ones(()),
        maturity,
        model,
        tolerance,
    )
    control = discount * values[:members]
    control_gamma = lax.stop_gradient(discount * growth**2 * gammas[:members])
    reach = reaches(lax.stop_gradient(values[members:]), maturity)

    def read_all(wanted: Array, found: _Reading, high_precision: bool) -> _Reading:
        size = refinement * points if high_precision else points

        def solve_one(
            kind: Array, option: Vanilla, market: Market, model: AbstractModel, reach: Array
        ) -> tuple[Window, Today, Array]:
            window = fit_window(kind, market, option.maturity, reach, size)
            option = replace(option, kind=kind)
            return window, *extrapolated(window, option, market, model, steps, high_precision)

        def solve_next_kind(state: tuple[Array, _Reading]) -> tuple[Array, _Reading]:
            wanted, found = state
            groups = (unit_option, unit_market, model, reach, maturity, spot, control_gamma)
            if high_precision:
                # One group at a time, so that its neighbours in the tile do not pay for it.
                first = jnp.argmax(wanted.any(axis=0))
                now = wanted & (jnp.arange(maturity.size) == first)
                is_call, groups = (now & (kind > 0)).any()[None], take(groups, first[None])
            else:
                now, is_call = wanted, (wanted & (kind > 0)).any(axis=0)
            chosen = jnp.where(is_call, 1.0, -1.0).astype(kind.dtype)
            solved = jax.vmap(solve_one, (0, 0, 0, 0, 1))(chosen, *groups[:4])
            read = functools.partial(_read, is_convex=not market.has_cash_dividends)
            new = jax.vmap(read, (0, 0, 0, 0, 0, 1, 1), 1)(*solved, groups[2], *groups[4:])
            served = now & (kind == chosen)
            return wanted & ~served, jax.tree.map(lambda a, b: jnp.where(served, a, b), new, found)

        return lax.while_loop(lambda state: state[0].any(), solve_next_kind, (wanted, found))[1]

    every = jnp.ones(spot.shape, bool)
    blank = _Reading(jnp.zeros_like(spot), ~every, ~every, ~every)
    found = read_all(every, blank, high_precision=False)
    if refinement > 1:
        found = read_all(found.is_rough, found, high_precision=True)

    value, exercised = control + found.premium, found.exercised
    least = 0.0 if market.has_cash_dividends else control
    value = jnp.where(value < least, least, value) * option.strike
    value = withheld_beyond(FIRST_ORDER, value, (option, market, model), found.lacks_gamma)
    intrinsic = kind * (market.spot - option.strike)
    if isinstance(option, American):
        # Beyond the window, the premium makes up the payoff only to rounding.
        rounding = 8 * jnp.finfo(value.dtype).eps * (market.spot + option.strike)
        exercised |= (value < intrinsic + rounding) & (
            control * option.strike < intrinsic - rounding
        )
        exercised &= (control * option.strike <= intrinsic) | market.has_cash_dividends
        return jnp.where((exercised & (intrinsic > 0)) | (value < intrinsic), intrinsic, value)
    if isinstance(option, Bermudan):
        return jnp.where((option.dates.min(axis=-1) <= 0) & (value < intrinsic), intrinsic, value)
    return value


def _read(
    window: Window,
    today: Today,
    error_indicator: Array,
    model: AbstractModel,
    maturity: Array,
    spot: Array,
    control_gamma: Array,
    is_convex: bool,
) -> _Reading:
    """Read one solve at the spots of its group."""
    premium = window.read(today.premium, spot)
    if is_convex:
        # Ripples may outweigh a small gamma. This term adds no value and no slope, only curvature.
        fixed, at = lax.stop_gradient((today.premium, spot))
        ones = jnp.ones_like(at)

        def slope(spot: Array) -> Array:
            return jax.jvp(lambda s: window.read(fixed, s), (spot,), (ones,))[1]

        curvature = jax.jvp(slope, (at,), (ones,))[1]
        gamma = curvature - 1e-4 * abs(curvature) + 0.999 * control_gamma
        premium += jnp.maximum(-gamma, 0.0) * (spot - at) ** 2 / 2
    node = jnp.clip(window.position(spot).astype(jnp.int32), 0, window.spots.size - 2)
    nearby = jnp.clip(node[:, None] + np.arange(-5, 7), 0, window.spots.size - 1)
    roughness = jnp.abs(jnp.diff(today.premium.values[nearby], n=4)).max(axis=-1)
    excess = jnp.maximum(roughness / _ROUGHEST, error_indicator[nearby].max(axis=-1) / _LARGEST_GAP)
    is_inside = abs(node - window.spots.size // 2) < window.spots.size // 2 - 8
    is_rough = is_inside & (excess > jnp.maximum(spot, 1.0))
    frequency = _FAR_BEYOND * np.pi / window.spacing - 0.5j
    has_kinks = model.log_characteristic(frequency, maturity).real > _FADED
    allowed = _LARGEST_RIPPLE * jnp.maximum(control_gamma * spot**2, spot) * window.spacing**2
    lacks_gamma = is_inside & has_kinks & (roughness > allowed)
    exercised = today.exercised[node] & today.exercised[node + 1]
    return _Reading(premium, exercised, is_rough, lacks_gamma)


def levy_boundary(
    option: Vanilla, market: Market, model: AbstractModel, times: Array, points: int, steps: int
) -> tuple[Array, Array]:
    """The (B, n) lower and upper ends of the exercise region, and whether they were found."""
    wings = forward_value(*_wings(option.maturity), jnp.ones(()), option.maturity, model)
    reach = reaches(wings, option.maturity)

    def find(
        option: Vanilla, market: Market, model: AbstractModel, reach: Array, times: Array
    ) -> Array:
        # A put is exercised ahead of cash dividends only if they would take most of the spot.
        paid = market.dividend_schedule(option.maturity).cash.sum()
        market = replace(market, spot=jnp.where((option.kind < 0) & (paid > 0), paid, 1.0))
        window = fit_window(option.kind, market, option.maturity, reach, points)
        last = region_ends(window, _margin_at_expiry(window, option, market, model))
        regions = Regions(times, jnp.broadcast_to(last[:, None], (2, times.size)))
        exponent = window.exponent(model)
        regions = induct(
            window, option, market, exponent, steps, _BOUNDARY_REFINEMENT, regions
        ).regions
        assert regions is not None
        return regions.ends

    ends = jax.vmap(find)(*_per_unit_strike(option, market), model, reach.T, times)
    return jnp.moveaxis(ends, 1, 0) * option.strike.T, jnp.isfinite(wings).all(axis=0)


def _margin_at_expiry(
    window: Window, option: Vanilla, market: Market, model: AbstractModel
) -> Array:
    """Positive where the option is exercised at maturity or, if American, a moment before."""
    intrinsic = window.intrinsic
    if isinstance(option, Bermudan):
        return intrinsic
    maturity = option.maturity
    moment = jnp.minimum(jnp.finfo(maturity.dtype).eps ** 0.5, maturity / 2)
    carry = jax.jvp(lambda t: carry_to(market, t), (maturity,), (moment,))[1]
    # Waiting forgoes the carry, and gains the chance of a jump across the strike.
    moment, model = jax.tree.map(lambda x: x[None], (moment, model))
    chance = forward_value(-window.kind, window.spots[:, None], jnp.ones(()), moment, model, 1e-14)
    schedule = market.dividend_schedule(maturity)
    drops = (schedule.counts & (schedule.times >= maturity)).any()
    return jnp.where(
        (intrinsic > 0) & ~drops, window.on_line(carry, window.spots) - chance[:, 0], 0.0
    )


def _wings(maturity: Array) -> tuple[Array, Array]:
    """The kinds and forwards of the puts, and then the calls, that `reaches` needs."""
    moneyness = np.concatenate([DISTANCES, -DISTANCES])[:, None] + jnp.zeros_like(maturity)
    return -jnp.sign(moneyness), jnp.exp(moneyness)


def _per_unit_strike(option: Vanilla, market: Market) -> tuple[Vanilla, Market]:
    """Each group as one contract with a strike of 1. Its spot counts only with cash dividends."""
    strike = option.strike[0]
    unit_option = replace(option, kind=option.kind[0], strike=jnp.ones_like(strike))
    if not isinstance(market.dividends, CashDividends):
        return unit_option, replace(market, spot=jnp.ones_like(strike))
    dividends = replace(market.dividends, amounts=market.dividends.amounts / strike[:, None])
    spot = lax.stop_gradient(market.spot[0] / strike)
    return unit_option, replace(market, spot=spot, dividends=dividends)
