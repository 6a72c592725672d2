"""Finite differences: one factor for a constant volatility, two for a stochastic one.

Both grids solve max(V_t + A V - r V, payoff - V) = 0 backwards from expiry, where A is the model's
generator. The packages `one_factor` and `two_factor` each write that equation out.
"""

import functools
from types import ModuleType

from jax import Array

from jaxprice._runtime.reverse import ReverseMode
from jaxprice.contracts import Asian, Option
from jaxprice.market import Market
from jaxprice.methods._shared.second_derivatives import solve_on_nodes
from jaxprice.methods.base import AbstractMethod, solved
from jaxprice.methods.finite_difference import one_factor, two_factor
from jaxprice.methods.finite_difference.settings import GridSettings
from jaxprice.methods.fourier.european import REVERSE_MODE
from jaxprice.models import AbstractModel, AbstractStochasticVolModel
from jaxprice.results import Solution


class FiniteDifference(GridSettings, AbstractMethod):
    """Grids for European, Bermudan and American options, with curves and dividends.

    Under a constant volatility, Crank-Nicolson is of order 2 in the time step, and the implicit and
    explicit schemes of order 1. In the space step the first two are of order 4, and the explicit
    scheme of order 2. With American exercise the default is of an order from 1.5 to 2 in
    `space_steps`. Under stochastic volatility the order is 2 in the spot and in the variance.

    With too few `time_steps` the explicit scheme would be unstable. The status is then
    `NOT_CONVERGED`, and `Solution.steps_needed` says how many are enough.

    Attributes:
        scheme: `"crank_nicolson"`, `"implicit"` or `"explicit"`.
        time_steps: The number of steps up to maturity. By default it suits each contract, and
            grows with `space_steps`.
        space_steps: The number of steps in the spot.
        variance_steps: The number of steps in the variance, under stochastic volatility.

    Example:
        >>> import jaxprice as jp
        >>> option, market = jp.American("put", 100.0, 1.0), jp.Market(100.0, 0.05)
        >>> print(f"{jp.price(option, market, jp.BlackScholes(0.2), jp.FiniteDifference()):.2f}")
        6.09
    """

    def obstacle(self, option: Option, market: Market, model: AbstractModel) -> str | None:
        if isinstance(option, Asian):
            return "Asian options"
        if market.has_stochastic_rate:
            return "a stochastic rate"
        if model.constant_vol is None and not isinstance(model, AbstractStochasticVolModel):
            return f"the {type(model).__name__} model"
        return _grid(model).obstacle(self, option, market, model)

    def solve(
        self, option: Option, market: Market, model: AbstractModel, key: Array | None
    ) -> Solution:
        return solve_on_nodes(functools.partial(_grid(model).solve, self), option, market, model)

    def boundary(
        self, option: Option, market: Market, model: AbstractModel, times: Array, key: Array | None
    ) -> tuple[Array, Array, Array]:
        return _grid(model).boundary(self, option, market, model, times)

    def shared_fields(self, option: Option, market: Market, model: AbstractModel) -> frozenset[str]:
        return _grid(model).shared_fields(self, option, market, model)

    def chunk_size(self, option: Option, market: Market, model: AbstractModel) -> int:
        return _grid(model).chunk_size(self, option, market, model)

    def reverse_mode(
        self, option: Option, market: Market, model: AbstractModel
    ) -> ReverseMode | None:
        return REVERSE_MODE if model.constant_vol is None else ReverseMode(least_inputs=8)

    def has_better_gamma_than_theta(self, model: AbstractModel) -> bool:
        return model.constant_vol is not None


class _Unchecked(FiniteDifference):
    def solve(
        self, option: Option, market: Market, model: AbstractModel, key: Array | None
    ) -> Solution:
        return solved(super().solve(option, market, model, key).value)


def unchecked(method: AbstractMethod, model: AbstractModel) -> AbstractMethod:
    """The default two-factor grid without its test of convergence. Any other method stays as it is.

    A fit must pass through parameters at which some prices are in doubt, and may end there.
    """
    is_checked = method == FiniteDifference() and isinstance(model, AbstractStochasticVolModel)
    return _Unchecked() if is_checked else method


def _grid(model: AbstractModel) -> ModuleType:
    return two_factor if model.constant_vol is None else one_factor
