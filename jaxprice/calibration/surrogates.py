"""The surrogate g of `defect_correction.py`: cheap stand-ins for the quotes' prices.

For a quote with the forward F, the discount factor D and the strike K, let v(K/F, T) be the model's
undiscounted price, on a forward of 1, of the European option that is out of the money. Then

    g = D F v                                for a loss on prices
    g = Black's implied volatility of v      for the `vol` loss

The rest of the price, which is parity and the early-exercise premium, is the defect. Jacobians come
from forward-mode autodiff.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxprice._batch.tiling import for_platform
from jaxprice.calibration.flat_quotes import FlatQuotes, with_jacobian
from jaxprice.calibration.rows import Rows, arrange, first_of_kind, over_rows
from jaxprice.contracts import American, Asian, European
from jaxprice.market import Market
from jaxprice.methods._shared.black import black, black_vega, implied_total_vol
from jaxprice.models import AbstractModel
from jaxprice.pricing import price

# The rows in a block, and the strikes of one expiry in a row.
_EXPIRIES, _STRIKES = 4, 32


class FirstGuess(NamedTuple):
    """Values of the method and of the surrogate that go together, before anything is priced."""

    true: Array
    surrogate: Array
    damping: Array


class EuropeanSurrogate(eqx.Module):
    """The time value, or the implied volatility, of a European option on each quote's forward.

    Attributes:
        strike: K / F.
        maturity: T.
        scale: D F. This and the next two are shares of the spot.
        parity: The European option's value at no volatility.
        payoff: What an American option pays today, and otherwise minus infinity.
        twin: The quote that stands for all those of the same strike and expiry.
        rows: Those quotes, by expiry.
    """

    strike: Array
    maturity: Array
    scale: Array
    parity: Array
    payoff: Array
    twin: Array
    rows: Rows
    in_vols: bool = eqx.field(static=True)

    def __call__(self, model: AbstractModel) -> tuple[Array, Array]:
        """g, and its derivatives in the model's fields."""
        size = self.strike.size
        inputs = {"time": self.maturity, "strike": self.strike}
        shape = min(for_platform(_EXPIRIES), size), min(_STRIKES, size)

        def block(cells: dict[str, Array]) -> tuple[Array, Array]:
            return (_vols if self.in_vols else time_values)(model, cells["time"], cells["strike"])

        found = over_rows(block, (inputs,), self.rows, shape, frozenset({"strike"}))
        scale = jnp.ones(size) if self.in_vols else self.scale
        return scale * found[0][self.twin], scale[:, None] * found[1][self.twin]

    def damping(self, true: Array, surrogate: Array) -> Array:
        """How much of a change in g reaches an American option that is close to exercise."""
        if self.in_vols:
            return jnp.ones_like(true)
        # Near the boundary the time value falls with the square of the distance, and vega with
        # the distance itself.
        left = jnp.maximum(true - self.payoff, 0.0) / jnp.maximum(surrogate, 1e-30)
        return jnp.where(left < 0.5, jnp.sqrt(2 * left), 1.0)


class OwnPrices(eqx.Module):
    """The prices themselves, for options that a European one says little about."""

    flat: FlatQuotes
    level: Array

    def __call__(self, model: AbstractModel) -> tuple[Array, Array]:
        prices, jacobian = self.flat.prices_and_jacobian(model)
        return prices / self.level, jacobian / self.level

    def damping(self, true: Array, surrogate: Array) -> Array:
        return jnp.ones_like(true)


def is_exact(flat: FlatQuotes, model: AbstractModel, in_vols: bool) -> bool:
    """Whether the surrogate's Jacobian is that of the method's own values."""
    option = flat.quotes.option
    is_european = isinstance(option, European) and not flat.market.has_cash_dividends
    is_black = in_vols and model.constant_vol is not None
    return isinstance(option, Asian) or (
        flat.method is None and flat.has_vols and (is_european or is_black)
    )


@functools.partial(jax.jit, static_argnames="in_vols")
def surrogate_for(
    flat: FlatQuotes, level: Any, in_vols: bool
) -> tuple[EuropeanSurrogate | OwnPrices, FirstGuess]:
    """The surrogate, and a guess that early exercise is worth what it is under Black-Scholes."""
    option, market, used = flat.quotes.option, flat.market, flat.used
    zeros, ones = jnp.zeros(used.size), jnp.ones(used.size)
    if isinstance(option, Asian):
        return OwnPrices(flat, level), FirstGuess(zeros, zeros, ones)
    forward = jnp.maximum(market.forward(option.maturity), 1e-6 * option.strike)
    strike, scale = option.strike / forward, market.discount(option.maturity) * forward / level
    parity = scale * jnp.maximum(option.kind * (1 - strike), 0.0)
    payoff = option.kind * (market.spot - option.strike) / level
    payoff = payoff if isinstance(option, American) else zeros - jnp.inf
    twin = first_of_kind([option.maturity, strike], used)
    rows = arrange([option.maturity], used & (twin == jnp.arange(used.size)), _STRIKES)
    surrogate = EuropeanSurrogate(
        strike, option.maturity, scale, parity, payoff, twin, rows, in_vols
    )
    if in_vols:
        return surrogate, FirstGuess(zeros, zeros, ones)
    if not flat.has_vols or (isinstance(option, European) and not market.has_cash_dividends):
        return surrogate, FirstGuess(parity, zeros, ones)
    mid, total_vol = flat.quotes.mid / level, flat.quoted_vol * jnp.sqrt(option.maturity)
    european = scale * black(jnp.where(strike < 1, -1.0, 1.0), 1.0, strike, total_vol)
    # A quote with no volatility waits until there are true prices to compare it with.
    known = jnp.isfinite(total_vol)
    damping = surrogate.damping(mid, european)
    return surrogate, FirstGuess(mid, *(jnp.where(known, x, 0.0) for x in (european, damping)))


def time_values(model: AbstractModel, time: Array, strike: Array) -> tuple[Array, Array]:
    """v, and its derivatives in the model's fields."""
    option = European(jnp.where(strike < 1, -1.0, 1.0), strike, time)
    return with_jacobian(functools.partial(price, option, Market(1.0)), model)


def _vols(model: AbstractModel, time: Array, strike: Array) -> tuple[Array, Array]:
    """Black's implied volatility of v, and its derivatives in the model's fields."""
    if model.constant_vol is not None:
        return with_jacobian(lambda moved: moved.constant_vol + 0 * strike, model)
    values, jacobian = time_values(model, time, strike)
    # Below this a time value is rounding, and says nothing of the volatility.
    least = max(1e-9, 10 * jnp.finfo(values.dtype).eps)
    bounded = jnp.clip(values, least, 0.999999 * jnp.minimum(strike, 1.0))
    total_vol, root_time = implied_total_vol(bounded, 1.0, strike)[0], jnp.sqrt(time)
    slope = (bounded == values) / (black_vega(1.0, strike, total_vol) * root_time)
    return total_vol / root_time, slope[..., None] * jacobian
