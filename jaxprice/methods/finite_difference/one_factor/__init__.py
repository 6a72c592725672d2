"""The Black-Scholes grid, with curves and dividends."""

import jax.numpy as jnp
from jax import Array, lax

from jaxprice.contracts import Option, Vanilla
from jaxprice.fields import replace
from jaxprice.market import Market
from jaxprice.methods.base import solved
from jaxprice.methods.events import exercisable_today
from jaxprice.methods.finite_difference.one_factor.march import march
from jaxprice.methods.finite_difference.one_factor.plan import space_steps
from jaxprice.methods.finite_difference.settings import GridSettings
from jaxprice.methods.layers import read_off
from jaxprice.models import AbstractModel
from jaxprice.results import Solution
from jaxprice.status import Status

_NODES_IN_CACHE = 12_500


def obstacle(
    method: GridSettings, option: Option, market: Market, model: AbstractModel
) -> str | None:
    return None if method.variance_steps is None else "a constant volatility with variance_steps"


def solve(method: GridSettings, option: Vanilla, market: Market, model: AbstractModel) -> Solution:
    vol, spot = model.constant_vol, market.spot[0]
    assert vol is not None
    option = replace(option, kind=option.kind[0], strike=option.strike[0])
    market = replace(market, spot=lax.stop_gradient(spot))
    today = jnp.zeros_like(vol)
    layer, needed = march(method, option, market, vol, today, today)
    value = read_off(
        layer,
        option.kind,
        spot,
        option.strike,
        exercisable_today(option),
        convex=not market.has_cash_dividends,
    )
    if method.scheme != "explicit":
        return solved(value[None])
    return Solution(value[None], _status(method, needed)[None], steps_needed=needed[None])


def boundary(method, option, market, model, times):
    raise NotImplementedError


def shared_fields(
    method: GridSettings, option: Option, market: Market, model: AbstractModel
) -> frozenset[str]:
    return frozenset()


def chunk_size(method: GridSettings, option: Option, market: Market, model: AbstractModel) -> int:
    return max(32, _NODES_IN_CACHE // space_steps(method) // 8 * 8)


def _status(method: GridSettings, needed: Array) -> Array:
    is_limited = method.scheme == "explicit" and method.time_steps is not None
    unstable = is_limited & (needed > (method.time_steps or 0))
    return jnp.where(unstable, Status.NOT_CONVERGED.value, Status.OK.value).astype(jnp.int32)
