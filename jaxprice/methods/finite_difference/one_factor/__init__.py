"""The Black-Scholes grid, with curves and dividends."""

import jax.numpy as jnp
from jax import Array, lax

from jaxprice.contracts import Option, Vanilla
from jaxprice.fields import replace
from jaxprice.market import Market
from jaxprice.methods.base import solved
from jaxprice.methods.events import single_row
from jaxprice.methods.finite_difference.one_factor.march import march
from jaxprice.methods.finite_difference.one_factor.plan import space_steps
from jaxprice.methods.finite_difference.settings import GridSettings
from jaxprice.methods.layers import Layer, read_off, status_of_steps
from jaxprice.methods.region_search import exercise_region
from jaxprice.models import AbstractModel
from jaxprice.results import Solution
from jaxprice.status import Status

_NODES_IN_CACHE = 7_200


def obstacle(
    method: GridSettings, option: Option, market: Market, model: AbstractModel
) -> str | None:
    return None if method.variance_steps is None else "a constant volatility with variance_steps"


def solve(method: GridSettings, option: Option, market: Market, model: AbstractModel) -> Solution:
    vol = model.constant_vol
    assert vol is not None
    option, market = single_row(option, market)
    fixed = replace(market, spot=lax.stop_gradient(market.spot))
    layer, needed = march(method, option, fixed, vol, jnp.zeros_like(vol))
    value = read_off(layer, option, market)[None]
    if method.scheme != "explicit":
        return solved(value)
    return Solution(value, _status(method, needed)[None], steps_needed=needed[None])


def boundary(
    method: GridSettings, option: Option, market: Market, model: AbstractModel, times: Array
) -> tuple[Array, Array, Array]:
    vol = model.constant_vol
    assert vol is not None

    def values_near(option: Vanilla, market: Market, start: Array) -> tuple[Layer, Array]:
        layer, needed = march(method, option, market, vol, start)
        return layer, _status(method, needed)

    return exercise_region(values_near, *single_row(option, market), times)


def shared_fields(
    method: GridSettings, option: Option, market: Market, model: AbstractModel
) -> frozenset[str]:
    return frozenset()


def chunk_size(method: GridSettings, option: Option, market: Market, model: AbstractModel) -> int:
    return max(32, _NODES_IN_CACHE // space_steps(method) // 8 * 8)


def _status(method: GridSettings, needed: Array) -> Array:
    if method.scheme != "explicit" or method.time_steps is None:
        return jnp.full_like(needed, Status.OK.value)
    return status_of_steps(method.time_steps, needed)
