"""The compiled steps that a chain's quotes go through, each on a block of rows of one size."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprice._batch.masking import final_status, unexpired
from jaxprice._batch.tiling import for_platform, over_batch
from jaxprice._runtime.executables import cached_executable
from jaxprice.contracts import Option
from jaxprice.fields import sanitize, take
from jaxprice.implied import implied_vol, search_by
from jaxprice.implied.search import SEARCHING, Goal, Search, newton
from jaxprice.implied.start import begin, european_vol, forward_and_strike, screen
from jaxprice.market import Market
from jaxprice.methods._shared.black import black_vega
from jaxprice.methods.base import AbstractMethod
from jaxprice.models import BlackScholes
from jaxprice.sensitivities import greeks, tile_greeks
from jaxprice.status import Status
from jaxprice.workflows.chain.shortcuts import AbstractShortcut

GREEKS = ("delta", "gamma", "theta", "vega", "rho")
# The searches of a block queue for a few lanes, so that few idle while the last ones finish.
SEARCH_BLOCK, _LANES = 1024, 32


class Found(NamedTuple):
    """Volatilities, NaN where the status is not `OK`, and whether a search was needed."""

    vol: Any
    status: Any
    was_searched: Any


class Refined(NamedTuple):
    """What is known of each mid after its last solve.

    Attributes:
        found: Its volatility.
        greeks: The columns `GREEKS`.
        floor: The price at zero volatility.
        dips: Whether the price may fall below that as volatility rises.
        sides: The volatilities of the bid and the ask, on a last axis, by Black's formula.
        errors: About how far the prices at those lie from the bid and the ask.
    """

    found: Found
    greeks: dict[str, Any]
    floor: Any
    dips: Any
    sides: Any
    errors: Any


@cached_executable
def exact_vols(
    price: Array, option: Option, market: Market, method: AbstractMethod | None, key: Array | None
) -> Found:
    """`implied_vol`."""
    found = implied_vol(price, option, market, method, key=key)
    return Found(found.vol, found.status, found.iterations > 0)


@cached_executable
def exact_greeks(
    option: Option, vol: Array, market: Market, method: AbstractMethod | None, key: Array | None
) -> dict[str, Array]:
    """The `price`, the `GREEKS` and a `status`, which is not `OK` where the method has doubts."""
    model = BlackScholes(vol)
    if not isinstance(method, AbstractShortcut):
        found = greeks(option, market, model, method, key=key)
        return {name: getattr(found, name) for name in ("price", *GREEKS, "status")}

    def kernel(tile: Any, _: Array | None) -> dict[str, Array]:
        (option, market, model), valid = sanitize(tile)
        inputs = (option, market, model)
        found = tile_greeks(method, *inputs, None, dividend_rho=False)
        columns = {name: getattr(found, name) for name in ("price", *GREEKS)}
        status = jnp.where(method.with_doubts(*inputs)[1], Status.NOT_CONVERGED.value, 0)
        return columns | {"status": final_status(status, valid, *columns.values())}

    inputs = (option, market, model)
    return over_batch(kernel, inputs, chunk_size=method.chunk_size(*inputs))


@cached_executable
def near_vols(
    price: Array, start: Array, option: Option, market: Market, method: AbstractMethod, slack: Array
) -> Found:
    """`implied_vol` from `start` where that is not NaN, which stops at a miss of `slack`."""

    def kernel(tile: Any, _: Array | None) -> Found:
        price, start, option, market = tile
        search, goal, option, market = _begun(price, start, option, market, slack)
        return _found(search_by(method, search, goal, option, market, None, _LANES))

    return over_batch(kernel, (price, start, option, market), chunk_size=SEARCH_BLOCK)


@cached_executable
def refined(
    prices: tuple[Array, Array, Array],
    start: Array,
    option: Option,
    market: Market,
    method: AbstractMethod,
    slack: Array,
) -> Refined:
    """Newton steps that take all the Greeks. `prices` are the mids, the bids and the asks.

    From a good start there is one. Its Greeks are those of a price within `slack` of the mid.
    """

    def kernel(tile: Any, _: Array | None) -> Refined:
        (mid, *sides), start, option, market = tile
        search, goal, option, market = _begun(mid, start, option, market, slack)

        def evaluate(index: Array, vol: Array) -> tuple[Array, Array, float, dict[str, Array]]:
            inputs = (*take((option, market), index), BlackScholes(vol))
            found = tile_greeks(method, *inputs, None, dividend_rho=False)
            return found.price[0], found.vega[0], 0.0, {x: getattr(found, x)[0] for x in GREEKS}

        blanks = dict.fromkeys(GREEKS, jnp.full_like(mid, jnp.nan))
        search, columns = newton(evaluate, search, goal, for_platform(_LANES), blanks)
        others = _beside(search.vol, columns["vega"], jnp.stack(sides), goal, option, market)
        rest = jax.tree.map(lambda x: x[None], (columns, goal.floor, goal.dips, *others))
        return Refined(_found(search), *rest)

    return over_batch(kernel, (prices, start, option, market), chunk_size=SEARCH_BLOCK)


def _begun(
    price: Array, start: Array, option: Option, market: Market, slack: Array
) -> tuple[Search, Goal, Option, Market]:
    (price, option, market), valid = sanitize((price, option, market))
    goal, status = screen(price, option, market, valid[0])
    option = unexpired(option)[0]
    start = jnp.where(start > 0, start, european_vol(goal, option, market, status == SEARCHING)[0])
    goal = goal._replace(slack=goal.slack + slack)
    return begin(start, option, market, status), goal, option, market


def _found(search: Search) -> Found:
    vol = jnp.where(search.status == Status.OK, search.vol, jnp.nan)
    return Found(vol[None], search.status[None], search.steps[None] > 0)


def _beside(
    vol: Array, vega: Array, sides: Array, goal: Goal, option: Option, market: Market
) -> tuple[Array, Array]:
    """The volatilities of prices near the mid, and the errors in price that they leave.

    The European volatility of a price is almost linear in the true one, with the slope vega over
    Black's vega. It bends as far as the two volatilities, or the two vegas, differ.
    """
    prices = jnp.concatenate([goal.price[None], sides])
    european = european_vol(goal._replace(price=prices), option, market, prices > goal.floor)[0]
    black = black_vega(*forward_and_strike(option, market), european[0] * goal.root_time)
    slope = vega / (black * goal.root_time * market.discount(option.maturity))
    moves, gaps = (european[1:] - european[0]) / slope, jnp.abs(sides - goal.price)
    bend = jnp.abs(jnp.log(slope)) + jnp.abs(jnp.log(european[0] / vol))
    return (vol + moves).T, (gaps * jnp.minimum(bend, 1.0) * gaps / (goal.price - goal.floor)).T
