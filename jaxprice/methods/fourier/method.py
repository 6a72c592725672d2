"""The method `Fourier`."""

import dataclasses
import functools

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxprice._runtime.reverse import ReverseMode
from jaxprice.contracts import Asian, European, Option
from jaxprice.errors import InputError
from jaxprice.market import Market
from jaxprice.methods._shared.second_derivatives import solve_on_nodes
from jaxprice.methods.base import AbstractMethod, require_count, solved
from jaxprice.methods.fourier.european import REVERSE_MODE, TOLERANCE, european_price
from jaxprice.methods.fourier.levy import levy_boundary, levy_price
from jaxprice.models import AbstractLevyModel, AbstractModel
from jaxprice.results import Solution
from jaxprice.status import Status


class Fourier(AbstractMethod):
    """Prices from the model's characteristic function.

    European options under any model are integrated adaptively, to `tolerance`. Under a Levy model,
    early exercise and cash dividends are stepped back on a grid by FFT. That error is of at least
    second order in 1 / `points`. An American option's is also of order 1.1 to 1.4 in 1 / `steps`,
    most of which is extrapolated away. The strikes of an expiry share one solve, unless there are
    cash dividends.

    Attributes:
        tolerance: The error allowed in a European price, as a share of the forward.
        points: The nodes of the grid in log spot. A power of two is fastest.
        steps: The time steps of an American option up to maturity. Dividends, a large carry and
            a drift that outruns diffusion add more.
        refinement: How many times as many points a second solve has. It runs only for spots next
            to a kink that the first could not resolve, as when there is next to no diffusion.
            1 leaves it out, which compiles faster.

    Example:
        >>> import jaxprice as jp
        >>> option, market = jp.European("put", 100.0, 1.0), jp.Market(100.0, 0.05)
        >>> print(f"{jp.price(option, market, jp.BlackScholes(0.2), jp.Fourier()):.4f}")
        5.5735
    """

    tolerance: float = eqx.field(default=TOLERANCE, static=True, kw_only=True)
    points: int = eqx.field(default=2048, static=True, kw_only=True)
    steps: int = eqx.field(default=64, static=True, kw_only=True)
    refinement: int = eqx.field(default=8, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.tolerance, float) or not 0 < self.tolerance <= 1e-5:
            raise InputError(f"tolerance must be above 0 and at most 1e-5, not {self.tolerance!r}.")
        require_count("points", self.points, 128)
        require_count("steps", self.steps, 4)
        require_count("refinement", self.refinement, 1)

    def obstacle(self, option: Option, market: Market, model: AbstractModel) -> str | None:
        if isinstance(option, Asian):
            return "an Asian option"
        if market.has_stochastic_rate:
            return "a stochastic rate"
        if isinstance(model, AbstractLevyModel) or not _needs_grid(option, market):
            return None
        feature = "cash dividends" if isinstance(option, European) else "early exercise"
        return f"{feature} under the {type(model).__name__} model"

    def shared_fields(self, option: Option, market: Market, model: AbstractModel) -> frozenset[str]:
        # Deep in the money a price has kinks in dividend / strike, which rule out interpolation.
        return frozenset({"kind"} if market.has_cash_dividends else {"kind", "strike", "spot"})

    def chunk_size(self, option: Option, market: Market, model: AbstractModel) -> int:
        return 4 if _needs_grid(option, market) else 64

    def reverse_mode(
        self, option: Option, market: Market, model: AbstractModel
    ) -> ReverseMode | None:
        return REVERSE_MODE

    def solve(
        self, option: Option, market: Market, model: AbstractModel, key: Array | None
    ) -> Solution:
        assert not isinstance(option, Asian)
        if _needs_grid(option, market):
            price = functools.partial(levy_price, **dataclasses.asdict(self))
            return solve_on_nodes(lambda *inputs: solved(price(*inputs)), option, market, model)
        return solved(european_price(option, market, model, self.tolerance))

    def boundary(
        self, option: Option, market: Market, model: AbstractModel, times: Array, key: Array | None
    ) -> tuple[Array, Array, Array]:
        assert not isinstance(option, Asian)
        (lower, upper), found = levy_boundary(option, market, model, times, self.points, self.steps)
        return lower, upper, jnp.where(found, Status.OK.value, Status.NOT_CONVERGED.value)


def _needs_grid(option: Option, market: Market) -> bool:
    return not isinstance(option, European) or market.has_cash_dividends
