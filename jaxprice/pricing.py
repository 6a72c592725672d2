"""`price` and `solve`."""

from typing import Any

from jax import Array, lax

from jaxprice._batch.error_estimates import error_of, reference_for
from jaxprice._batch.masking import final_status, solve_tile, with_status
from jaxprice._batch.mixing import mix_expiries
from jaxprice._batch.tiling import over_batch
from jaxprice._runtime.compiling import compiled
from jaxprice.contracts import Option
from jaxprice.dispatch import Model, at_strikes, call_pricer, choose_method, default_method
from jaxprice.errors import UnsupportedError
from jaxprice.fields import replace, sanitize
from jaxprice.market import Market
from jaxprice.methods.base import AbstractMethod
from jaxprice.models import AbstractModel, PerExpiry
from jaxprice.results import Solution
from jaxprice.surface import Surface


def price(
    option: Option,
    market: Market,
    model: Model,
    method: AbstractMethod | None = None,
    *,
    key: Array | None = None,
) -> Array:
    """Price options. All fields broadcast together, as in NumPy.

    Args:
        option: What is paid, and when.
        market: The spot, rates and dividends.
        model: How the spot moves.
        method: The algorithm; by default the best deterministic one.
        key: A `jax.random.key`, for `MonteCarlo`.

    Returns:
        The prices. NaN marks a contract with no trustworthy price; `solve` gives the reason.

    Example:
        >>> import jaxprice as jp
        >>> option, market = jp.American("put", [95.0, 100.0], 1.0), jp.Market(100.0, rate=0.05)
        >>> print([f"{x:.2f}" for x in jp.price(option, market, jp.BlackScholes(0.2))])
        ['4.01', '6.09']
    """
    return call_pricer(_price, (option, market, model), method, key)


def solve(
    option: Option,
    market: Market,
    model: Model,
    method: AbstractMethod | None = None,
    *,
    key: Array | None = None,
    estimate_error: bool = False,
) -> Solution:
    """Price options as `price` does, with a status and whatever else the method knows.

    Args:
        option: What is paid, and when.
        market: The spot, rates and dividends.
        model: How the spot moves.
        method: The algorithm; by default the best deterministic one.
        key: A `jax.random.key`, for `MonteCarlo`.
        estimate_error: Whether to add each price's `error`, from a second solve that is much finer,
            and so much slower. A simulation has `std_error` instead.

    Returns:
        The prices and a status for each. A simulation adds its standard errors.

    Example:
        >>> import numpy as np
        >>> import jaxprice as jp
        >>> option = jp.American("put", 100.0, np.array([1.0, -1.0]))
        >>> solution = jp.solve(option, jp.Market(100.0, rate=0.05), jp.BlackScholes(0.2))
        >>> [jp.Status(code).name for code in solution.status.tolist()]
        ['OK', 'INVALID_INPUT']
    """
    inputs = (option, market, model)
    solution = call_pricer(_solve, inputs, method, key)
    if not estimate_error or solution.error is not None or (method and method.needs_key):
        return solution
    return replace(solution, error=_error(solution.value, *lax.stop_gradient(inputs), method))


def _error(
    value: Array,
    option: Option,
    market: Market,
    model: Model,
    method: AbstractMethod | None,
) -> Array:
    if isinstance(model, Surface):
        model, method = at_strikes(option, market, model, method)
    try:
        default = default_method(option, market, model)
    except UnsupportedError:
        return error_of(value, float("nan"), 0.0, market.spot, option.strike)
    inner = model.model if isinstance(model, PerExpiry) else model
    finer, resolution = reference_for(method or default, default, option, market, inner)
    closer = price(option, market, model, finer)
    return error_of(value, closer, resolution, market.spot, option.strike)


@compiled
def _price(*arguments: Any) -> Array:
    return _solve(*arguments).value


@compiled
def _solve(
    inputs: tuple[Option, Market, AbstractModel | PerExpiry],
    real_groups: Array | None,
    method: AbstractMethod | None,
    key: Array | None,
) -> Solution:
    option, market, model = inputs
    chosen = choose_method(option, market, model, method, key)
    if isinstance(model, PerExpiry):
        return mix_expiries(
            lambda m, by: _solve((option, market, m), None, by, key), option, market, model, chosen
        )

    def kernel(tile: tuple[Option, Market, AbstractModel], key: Array | None) -> Solution:
        (option, market, model), valid = sanitize(tile)
        solution = solve_tile(chosen, option, market, model, key)
        return with_status(solution, final_status(solution.status, valid, solution.value))

    inputs = (option, market, model)
    return over_batch(
        kernel,
        inputs,
        key,
        chunk_size=chosen.chunk_size(*inputs),
        shared=chosen.shared_fields(*inputs),
        reverse=chosen.reverse_mode(*inputs),
        real_groups=real_groups,
    )
