"""`implied_vol`: the Black-Scholes volatility that reproduces a price."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprice._batch.fixed_shapes import with_fixed_shapes
from jaxprice._batch.masking import final_status, unexpired, with_status
from jaxprice._batch.tiling import for_platform, over_batch
from jaxprice._runtime.compiling import compiled
from jaxprice.contracts import European, Option
from jaxprice.dispatch import check_arguments, choose_method
from jaxprice.fields import Input, Number, OptionalNumber, sanitize, take
from jaxprice.implied.search import SEARCHING, Goal, Search, newton
from jaxprice.implied.start import begin, european_vol, screen
from jaxprice.market import Market
from jaxprice.methods.base import AbstractMethod
from jaxprice.methods.closed_form import ClosedForm
from jaxprice.models import BlackScholes
from jaxprice.results import ImpliedVol
from jaxprice.status import Status

# Quotes queue for a method's lanes, so a tile holds several chunks.
_CHUNKS_PER_TILE = 16


class _Request(Input):
    price: Array = eqx.field(converter=Number())
    initial: Array | None = eqx.field(converter=OptionalNumber(low=0.0, open_low=True))


def implied_vol(
    price: Any,
    option: Option,
    market: Market,
    method: AbstractMethod | None = None,
    *,
    initial: Any = None,
    key: Array | None = None,
) -> ImpliedVol:
    """The Black-Scholes volatility at which `method` gives each price.

    It is differentiable in the price, the option and the market, by the implicit function theorem.

    Args:
        price: The prices to match. They broadcast with the option and the market.
        option: What is paid, and when.
        market: The spot, rates and dividends.
        method: The algorithm to invert; by default the best deterministic one.
        initial: Where Newton's method starts. By default it is the European implied volatility or,
            where there is none, the inflection point of the European price.
        key: A `jax.random.key`, for `MonteCarlo`.

    Returns:
        The volatilities, a status for each, and the Newton steps that each took. A price that no
        volatility gives has NaN, and its status says why. Where two volatilities give a put's
        price, as when dividends may take most of the spot, it is the lower one.

    Example:
        >>> import jaxprice as jp
        >>> option, market = jp.American("put", 100.0, 1.0), jp.Market(100.0, rate=0.05)
        >>> print(f"{jp.implied_vol(6.09, option, market).vol:.3f}")
        0.200
    """
    check_arguments(option, market, method=method)

    def choose() -> tuple[AbstractMethod, frozenset[str]]:
        return choose_method(option, market, BlackScholes(1.0), method, key), frozenset()

    inputs = (_Request(price, initial), option, market)
    return with_fixed_shapes(_implied_vol, inputs, (method, key), choose)


@compiled
def _implied_vol(
    inputs: tuple[_Request, Option, Market],
    real_groups: Array | None,
    method: AbstractMethod | None,
    key: Array | None,
) -> ImpliedVol:
    request, option, market = inputs
    model = BlackScholes(jnp.ones(()))
    chosen = choose_method(option, market, model, method, key)
    chunk_size = chosen.chunk_size(option, market, model)
    is_black = isinstance(chosen, ClosedForm) and isinstance(option, European)
    is_black = is_black and request.initial is None

    def kernel(tile: tuple[_Request, Option, Market], key: Array | None) -> ImpliedVol:
        (request, option, market), valid = sanitize(tile)
        problem = (request.price, unexpired(option)[0], market)
        request, option, market = lax.stop_gradient((request, option, market))
        goal, status = screen(request.price, option, market, valid[0])
        option = unexpired(option)[0]
        vol, steps = european_vol(goal, option, market, status == SEARCHING)
        if is_black:
            status = jnp.where(status == SEARCHING, Status.OK.value, status)
        else:
            start = vol if request.initial is None else request.initial
            search = search_by(
                chosen, begin(start, option, market, status), goal, option, market, key
            )
            vol, steps, status = search.vol, search.steps, search.status
        status = final_status(status, valid[0], vol)
        vol = _as_root(chosen, jnp.where(status == Status.OK, vol, 0.5), problem, key)
        return with_status(ImpliedVol(vol[None], status[None], steps[None]), status[None])

    tile_size = chunk_size if is_black else chunk_size * _CHUNKS_PER_TILE
    reverse = chosen.reverse_mode(option, market, model)
    return over_batch(
        kernel, inputs, key, chunk_size=tile_size, reverse=reverse, real_groups=real_groups
    )


def search_by(
    method: AbstractMethod,
    search: Search,
    goal: Goal,
    option: Option,
    market: Market,
    key: Array | None,
    lanes: int | None = None,
) -> Search:
    """Run a tile's searches on the prices of `method`."""

    def evaluate(index: Array, vol: Array) -> tuple[Array, Array, Array | float, None]:
        return *_value_and_vega(method, vol, *take((option, market), index), key), None

    lanes = lanes or method.chunk_size(option, market, BlackScholes(search.vol))
    return newton(evaluate, search, goal, for_platform(lanes))[0]


def _value_and_vega(
    method: AbstractMethod, vol: Array, option: Option, market: Market, key: Array | None
) -> tuple[Array, Array, Array | float]:
    """The price, NaN where the method fails; its vega; and its sampling error."""

    def value_at(vol: Array) -> tuple[Array, Array | float]:
        solution = method.solve(option, market, BlackScholes(vol), key)
        std_error = 0.0 if solution.std_error is None else solution.std_error[0]
        return jnp.where(solution.status == Status.OK, solution.value, jnp.nan)[0], std_error

    return jax.jvp(value_at, (vol,), (jnp.ones_like(vol),), has_aux=True)


@jax.custom_jvp
def _as_root(method: AbstractMethod, vol: Array, problem: Any, key: Array | None) -> Array:
    """The solved `vol`, with the derivatives that the implicit function theorem gives it."""
    return vol


@_as_root.defjvp
def _root_tangent(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    method, _, problem, key = primals
    vol = _as_root(*primals)

    def miss(price: Array, option: Option, market: Market) -> Array:
        return price - method.solve(option, market, BlackScholes(vol), key).value[0]

    _, change = jax.jvp(miss, problem, tangents[2])
    return vol, change / _value_and_vega(method, vol, problem[1], problem[2], key)[1]
