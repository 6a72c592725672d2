"""What a pricing method provides, and what it may rely on."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxprice._runtime.reverse import ReverseMode
from jaxprice.contracts import American, Option
from jaxprice.errors import InputError, UnsupportedError
from jaxprice.market import Market
from jaxprice.models import AbstractModel
from jaxprice.results import Solution
from jaxprice.status import Status


class AbstractMethod(eqx.Module):
    """A pricing algorithm. Its settings are static, keyword-only fields.

    A subclass implements `obstacle` and `solve`; the other hooks have defaults. The pricing
    functions hand `solve` one tile of a batch: B groups of M contracts, with B on the last axis.

    - `kind`, `strike` and `spot` have shape (M, B), or (1, B) where a group shares the value.
      So has `maturity` if `shared_fields` names it.
    - Every other field has shape (B,), and a schedule (B, n).
    - Every element is valid and every maturity is positive.
    - Derivatives are those of forward mode, whatever the caller asks for. So loops may have a
      computed length, and a NaN in the unused branch of a `where` does no harm.

    In return, a contract's result must not depend on the others in its tile, and its first
    derivatives and its second in spot and volatility must be those of the true price. Any other
    should be true or NaN.
    """

    @abc.abstractmethod
    def obstacle(self, option: Option, market: Market, model: AbstractModel) -> str | None:
        """What this method cannot price here, such as "cash dividends", or `None`.

        The answer depends on types and shapes only.
        """

    @abc.abstractmethod
    def solve(
        self, option: Option, market: Market, model: AbstractModel, key: Array | None
    ) -> Solution:
        """Price a tile. Each array of the result has the leading axes (M, B)."""

    def boundary(
        self, option: Option, market: Market, model: AbstractModel, times: Array, key: Array | None
    ) -> tuple[Array, Array, Array]:
        """The lower and upper ends of the exercise region, and a status, for a tile with M = 1.

        `times` and both ends have shape (B, n), and the status (B,). Times lie in [0, maturity].
        """
        raise UnsupportedError(f"{type(self).__name__} gives no exercise boundary.")

    def shared_fields(self, option: Option, market: Market, model: AbstractModel) -> frozenset[str]:
        """Which of `kind`, `strike`, `spot` and `maturity` may differ within one solve."""
        return frozenset()

    def chunk_size(self, option: Option, market: Market, model: AbstractModel) -> int:
        """How many groups a CPU core should solve at once."""
        return 256

    def reverse_mode(
        self, option: Option, market: Market, model: AbstractModel
    ) -> ReverseMode | None:
        """When first derivatives should come from running forward mode backwards, if ever."""
        return None

    def has_better_gamma_than_theta(self, model: AbstractModel) -> bool:
        """Whether `greeks` should take theta from delta and gamma, by the pricing equation."""
        return False

    @property
    def needs_key(self) -> bool:
        """Whether the method draws random numbers."""
        return False


class AbstractFlatAmericanMethod(AbstractMethod):
    """For American Black-Scholes options with flat rates, whose strikes share one boundary."""

    def obstacle(self, option: Option, market: Market, model: AbstractModel) -> str | None:
        if not isinstance(option, American):
            return f"{type(option).__name__} options"
        if model.constant_vol is None:
            return f"the {type(model).__name__} model"
        if not market.has_flat_rates:
            return "a rate or yield that changes with time"
        return "cash or proportional dividends" if market.has_dividends else None

    def shared_fields(self, option: Option, market: Market, model: AbstractModel) -> frozenset[str]:
        return frozenset({"strike", "spot"})


def solved(value: Array) -> Solution:
    """A solution with the status `OK`. The caller flags any value that is not finite."""
    return Solution(value, jnp.full(value.shape, Status.OK.value, jnp.int32))


def require_count(name: str, value: object, least: int) -> None:
    """Refuse a setting that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:  # pyright: ignore[reportOperatorIssue]
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
