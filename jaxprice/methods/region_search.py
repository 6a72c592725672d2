"""The exercise region of any method that can give the values near a spot at a later start.

Each end is found by bisection, with a fresh solve around each trial spot. So it is as sharp near
expiry and far from the strike as anywhere else. Spots are measured by their depth in the money,
which is the absolute logarithm of spot over strike.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprice.contracts import American, Vanilla, payoff
from jaxprice.fields import replace
from jaxprice.market import Market
from jaxprice.methods.carry import Carry, just_after
from jaxprice.methods.layers import Layer
from jaxprice.status import Status

ValuesNear = Callable[[Vanilla, Market, Array], tuple[Layer, Array]]
"""Maps a start time to the values then, with `market.spot` as the middle node, and a status."""

_DEEPEST = 10.0
_ROUNDS = 16


class _Search(NamedTuple):
    shallow: Array
    deep: Array
    found: Array
    is_open: Array
    end: Array
    status: Array


def exercise_region(
    values_near: ValuesNear, option: Vanilla, market: Market, times: Array
) -> tuple[Array, Array, Array]:
    """The lower and upper ends at `times`, of shape (B, n), and a status.

    On a dividend's date an American option's region is the one just before the drop.
    """

    def find(time: Array, seeks_deep_end: Array) -> tuple[Array, Array]:
        return _find_end(values_near, option, market, time, seeks_deep_end)

    both_ends = jax.vmap(jax.vmap(find, (1, None), 1), (None, 0))
    (shallow, deep), status = both_ends(times, jnp.array([False, True]))
    missing, is_call = jnp.isnan(shallow) | jnp.isnan(deep), option.kind[:, None] > 0
    lower, upper = jnp.where(is_call, shallow, deep), jnp.where(is_call, deep, shallow)
    # The estimates of the two ends may cross where the region is about to vanish.
    ends = jnp.minimum(lower, upper), jnp.maximum(lower, upper)
    lower, upper = (jnp.where(missing, jnp.nan, end) for end in ends)
    return lower, upper, status.max((0, 2), initial=Status.OK.value)


def _find_end(
    values_near: ValuesNear, option: Vanilla, market: Market, time: Array, seeks_deep_end: Array
) -> tuple[Array, Array]:
    kind, strike = option.kind, option.strike
    expires = just_after(time) >= option.maturity
    cash, kept = _drop_at(time, option, market)
    drops = (cash > 0) | (kept < 1)
    # Where exercise is possible at every moment, the value meets the payoff at a tangent.
    tangent = isinstance(option, American) & ~drops
    carry = Carry.of(option, market, jnp.zeros_like(time))
    rates = carry.earned_and_lost(kind, jnp.where(expires, time, just_after(time)))
    shallowest, deepest = _where_carry_pays(*rates)
    shallowest, deepest = jnp.where(tangent, shallowest, 0.0), jnp.where(tangent, deepest, _DEEPEST)
    possible = (shallowest < deepest) & ~(drops & (kind < 0))
    start = jnp.where(expires, 0.0, just_after(time))

    def narrow(round_: Array, search: _Search) -> _Search:
        depth = jnp.where(round_ == 0, search.deep, (search.shallow + search.deep) / 2)
        trial = strike * jnp.exp(kind * depth)
        spot = lax.stop_gradient(trial)
        left = jnp.maximum(spot * kept - cash, 1e-6 * lax.stop_gradient(strike))
        layer, status = values_near(option, replace(market, spot=lax.stop_gradient(left)), start)

        # Five nodes, from deeper to shallower than the trial spot.
        step = -kind * jnp.abs(layer.spacing)
        values = jnp.where(layer.spacing * kind < 0, layer.middle(2), layer.middle(2)[::-1])
        moves = left / kept * jnp.expm1(jnp.arange(-2.0, 3.0, dtype=spot.dtype)[:, None] * step)
        excess = values - payoff(kind, spot + moves, strike)
        rounding = 8 * jnp.finfo(spot.dtype).eps * (spot + strike)
        stops = excess[2] <= jnp.where(tangent, rounding, -rounding)

        is_open = jnp.where(round_ == 0, stops & (deepest >= _DEEPEST), search.is_open)
        # Outside a region with two ends, the time value falls towards it.
        too_deep = ~is_open & (excess[3] < excess[1] - rounding)
        go_deeper = jnp.where(stops, seeks_deep_end, ~too_deep)
        outward = jnp.where(seeks_deep_end, excess[::-1], excess)
        nodes = _nodes_to_boundary(outward, tangent) * jnp.where(seeks_deep_end, -1, 1)
        refined = spot + left / kept * jnp.expm1(nodes * step)
        return _Search(
            jnp.where((round_ > 0) & go_deeper, depth, search.shallow),
            jnp.where((round_ > 0) & ~go_deeper, depth, search.deep),
            search.found | stops,
            is_open,
            jnp.where(jnp.isfinite(refined), refined, trial),
            jnp.maximum(search.status, status),
        )

    never = jnp.zeros_like(possible)
    first = _Search(shallowest, deepest, never, never, strike, never.astype(jnp.int32))
    search = lax.fori_loop(0, _ROUNDS + 1, narrow, first)

    limit = strike * jnp.exp(kind * jnp.where(seeks_deep_end, deepest, shallowest))
    end = jnp.where(expires, limit, search.end)
    beyond_limit = kind * (end - limit) * jnp.where(seeks_deep_end, 1, -1) > 0
    end = jnp.where(beyond_limit, limit, end)
    is_open = seeks_deep_end & jnp.where(expires, deepest >= _DEEPEST, search.is_open)
    end = jnp.where(is_open, jnp.where(kind > 0, jnp.inf, 0.0), end)
    status = jnp.where(expires, Status.OK.value, search.status)
    return jnp.where(possible & (expires | search.found), end, jnp.nan), status


def _drop_at(time: Array, option: Vanilla, market: Market) -> tuple[Array, Array]:
    """The cash paid, and the share of the spot kept, just after an American holder decides."""
    schedule = market.dividend_schedule(option.maturity)
    now = (schedule.times <= just_after(time)[:, None]) & (
        just_after(schedule.times) >= time[:, None]
    )
    now &= isinstance(option, American)
    cash, fractions = (jnp.where(now, x, 0.0) for x in (schedule.cash, schedule.fractions))
    return cash.sum(-1), (1 - fractions).prod(-1)


def _where_carry_pays(earned: Array, lost: Array) -> tuple[Array, Array]:
    """The depths between which exercise earns more than it gives up; the region lies inside."""
    even = jnp.minimum(jnp.log(lost / earned), _DEEPEST)
    shallowest = jnp.where((earned > 0) & (lost > earned), even, 0.0)
    deepest = jnp.where(lost < earned, jnp.where(earned < 0, even, _DEEPEST), 0.0)
    return shallowest, jnp.where(earned > 0, _DEEPEST, deepest)


def _nodes_to_boundary(excess: Array, tangent: Array) -> Array:
    """How far out from the middle of five nodes the time value `excess` starts, or NaN."""
    near, far = jnp.sqrt(excess[3]), jnp.sqrt(excess[4])
    # A parabola is four times as high at the far node, and a line twice.
    is_parabola = tangent & (excess[4] > 2.6 * excess[3])
    crossing = -excess[2] / (excess[3] - jnp.where(tangent, excess[2], (excess[1] + excess[3]) / 2))
    nodes = jnp.where(is_parabola, 1 - near / (far - near), crossing)
    return jnp.where(jnp.abs(nodes) < 1.5, nodes, jnp.nan)
