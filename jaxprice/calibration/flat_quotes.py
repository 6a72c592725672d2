"""Quotes as a flat list, and a model's prices of them, in NumPy's arrays or under `jit`."""

import math
from collections.abc import Callable
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice._batch.tiling import for_platform
from jaxprice._runtime.blocks import in_blocks
from jaxprice._runtime.compiling import compiled
from jaxprice.calibration.rows import Rows, arrange, first_of_kind, over_rows
from jaxprice.contracts import Asian, Option
from jaxprice.dispatch import choose_method
from jaxprice.fields import batch_shape, leaves, replace
from jaxprice.implied import implied_vol
from jaxprice.market import Market
from jaxprice.methods.base import AbstractMethod
from jaxprice.models import AbstractModel, BlackScholes
from jaxprice.numerics.namespaces import namespace
from jaxprice.pricing import price
from jaxprice.quotes import Quotes

_Tree = TypeVar("_Tree")

# These sizes trade padding against the number of blocks. No tuning of them is on record.

# The strikes in one solve. One width serves every chain; a simulation pays for each strike.
_WIDTH, _SIMULATED_WIDTH = 64, 16
# A block holds this many Black-Scholes solves, or this many of the far dearer ones of other models.
# With a Jacobian it holds half as many.
_QUICK_BLOCK, _SLOW_BLOCK = 512, 8


class FlatQuotes(eqx.Module):
    """Quotes with one entry each in every array. The market's fields may instead serve all.

    Attributes:
        quotes: The quotes.
        market: Their market.
        quoted_vol: The implied volatility of each mid, or NaN.
        used: Which quotes count. The others may hold anything.
        method: The pricing method that the caller named, if any.
        key: Its random key.
    """

    quotes: Any
    market: Market
    quoted_vol: Any
    used: Any
    method: AbstractMethod | None
    key: Array | None

    @property
    def has_vols(self) -> bool:
        return has_vols(self.quotes.option, self.market)

    def informative(self) -> Any:
        """One quote with time value for each strike and expiry: a call and a put say the same."""
        option, xp = self.quotes.option, namespace(self.used)
        keys = [option.maturity]
        if option.strike is not None:
            keys.append(option.strike / self.market.spot)
        telling = self.used & (xp.isfinite(self.quoted_vol) | (not self.has_vols))
        return telling & (first_of_kind(keys, telling) == xp.arange(telling.size))

    def only(self, wanted: Any) -> Self:
        """The same, with the quotes that are not `wanted` unused."""
        return replace(self, used=self.used & wanted)

    def prices(self, model: Any) -> Any:
        """What `jp.price` gives. Each field of `model` has one value, or one for each quote."""
        if namespace(self.used) is np and not self.used.any():
            return np.full_like(self.quotes.mid, np.nan)
        return self._priced(_prices, model, 1)

    def prices_and_jacobian(self, model: AbstractModel) -> tuple[Any, Any]:
        """`prices`, and their autodiff derivatives in the model's fields, on a last axis."""
        return self._priced(_prices_and_jacobian, model, 2)

    def vols(self, prices: Any, model: AbstractModel | None) -> Any:
        """The implied volatilities of `model`'s prices, and NaN where there is none."""
        xp = namespace(prices)
        if not self.has_vols or (xp is np and np.isnan(prices).all()):
            return xp.full_like(prices, xp.nan)
        if self.method is None and model is not None and model.constant_vol is not None:
            return xp.where(xp.isfinite(prices), model.constant_vol, xp.nan)
        return xp.asarray(implied_vol(prices, self.quotes.option, self.market).vol)

    def vegas(self, vols: Any) -> Any:
        """The slope of the price in the volatility that `implied_vol` inverts."""
        inputs = self.quotes.option, self.market, BlackScholes(vols)
        if namespace(vols) is np:
            return in_blocks(_prices_and_jacobian, *inputs, None, None, size=_QUICK_BLOCK // 4)[1][
                :, 0
            ]
        return _prices_and_jacobian(*inputs, None, None)[1][:, 0]

    def slow_solves(self, model: AbstractModel) -> int:
        """How many solves one pricing takes, not counting those of Black-Scholes."""
        return int(self._rows(model)[0].total) if self._is_slow(model) else 0

    def chosen(self, model: Any) -> AbstractMethod:
        """The method that prices the quotes: the named one, or else the default."""
        if self.method is not None:
            return self.method
        return choose_method(self.quotes.option, self.market, model, None, self.key)

    def _is_slow(self, model: Any) -> bool:
        return model.constant_vol is None or self.chosen(model).needs_key

    def _priced(self, pricer: Callable[..., Any], model: Any, divisor: int) -> Any:
        xp, size = namespace(self.used), self.used.size
        model = jax.tree.map(
            lambda x: xp.broadcast_to(xp.asarray(x, self.quotes.mid.dtype), (size,)), model
        )
        rows, width, shared = self._rows(model)
        height = (_SLOW_BLOCK if shared or self._is_slow(model) else _QUICK_BLOCK) // divisor
        if xp is not np:
            height = min(for_platform(height), size)

        def function(*inputs: Any) -> Any:
            return pricer(*inputs, self.method, self.key)

        inputs = (self.quotes.option, self.market, model)
        return over_rows(function, inputs, rows, (height, width), shared)

    def _rows(self, model: Any) -> tuple[Rows, int, frozenset[str]]:
        """The quotes that share each solve, how many may, and the fields in which they differ."""
        inputs, chosen = (self.quotes.option, self.market, model), self.chosen(model)
        # A row that mixes calls and puts takes two solves, even where it holds only one kind.
        shared = chosen.shared_fields(*inputs) - {"maturity", "kind"}
        if "strike" not in shared or self.quotes.option.strike is None:
            return arrange([], self.used, 1), 1, frozenset()
        width = _SIMULATED_WIDTH if chosen.needs_key else _WIDTH
        if namespace(self.used) is not np:
            width = min(width, self.used.size)
        found = [x.value for x in leaves(inputs) if x.batch_shape and x.name not in shared]
        return arrange([self.quotes.option.maturity, *found], self.used, width), width, shared


def has_vols(option: Option, market: Market) -> bool:
    """Whether a deterministic Black-Scholes method can turn these prices into volatilities."""
    return not isinstance(option, Asian) and not market.has_stochastic_rate


def flattened(quotes: Quotes, market: Market, xp: Any) -> tuple[Any, Market]:
    """Every field with one entry per quote, but for those of the market that all quotes share."""
    shape = batch_shape((quotes, market))

    def flat(tree: Any) -> Any:
        fields = []
        for leaf in leaves(tree):
            value = xp.asarray(leaf.value)
            tail = value.shape[len(leaf.batch_shape) :]
            if tree is market and math.prod(leaf.batch_shape) == 1:
                fields.append(value.reshape(tail))
            else:
                fields.append(xp.broadcast_to(value, shape + tail).reshape(math.prod(shape), *tail))
        return jax.tree.unflatten(jax.tree.structure(tree), fields)

    return flat(quotes), flat(market)


def on_host(tree: _Tree) -> _Tree:
    """The tree with NumPy's arrays, but for random keys."""

    def fetched(x: Any) -> Any:
        is_key = jnp.issubdtype(jax.typeof(x).dtype, jax.dtypes.prng_key)
        return x if is_key else np.asarray(x)

    return jax.tree.map(fetched, tree)


def faults(quotes: Any, market: Market) -> dict[str, Any]:
    """Which of the flat quotes no fit can use, by reason."""
    xp = namespace(quotes.mid)
    valid = xp.ones(quotes.mid.shape, bool)
    for leaf in leaves((quotes.option, market)):
        valid &= leaf.declared.accepts(leaf.value)
    found = {
        "with an invalid option or market": ~valid,
        "with no valid price": ~(xp.isfinite(quotes.mid) & (quotes.mid >= 0)),
        "expired": quotes.option.maturity <= 0,
    }
    if quotes.bid is not None:
        found["with the bid above the ask"] = quotes.bid > quotes.ask
    return found


def with_jacobian(pricer: Callable[[Any], Array], model: AbstractModel) -> tuple[Array, Array]:
    """`pricer(model)`, and its forward-mode derivatives in the model's fields, on a last axis."""
    fields, structure = jax.tree.flatten(model)

    def shifted(shifts: Array) -> tuple[Array, Array]:
        moved = [field + shift for field, shift in zip(fields, shifts, strict=True)]
        values = pricer(jax.tree.unflatten(structure, moved))
        return values, values

    jacobian, values = jax.jacfwd(shifted, has_aux=True)(jnp.zeros(len(fields)))
    return values, jacobian


def _prices(option: Option, market: Market, model: Any, method: Any, key: Array | None) -> Array:
    return price(option, market, model, method, key=key)


@compiled
def _prices_and_jacobian(
    option: Option, market: Market, model: AbstractModel, method: Any, key: Array | None
) -> tuple[Array, Array]:
    return with_jacobian(lambda moved: _prices(option, market, moved, method, key), model)
