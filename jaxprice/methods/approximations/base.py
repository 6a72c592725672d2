"""What the approximations share: their scope, their units, and the cases they leave alone."""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprice.contracts import American, Option
from jaxprice.market import Market
from jaxprice.methods.base import AbstractMethod
from jaxprice.methods.black import black
from jaxprice.models import AbstractModel
from jaxprice.results import Solution
from jaxprice.status import Status

# An option that can earn less than this share of its strike by early exercise is European.
_NEGLIGIBLE_GAIN = 1e-12


class Terms(NamedTuple):
    """An option with a strike of 1 and a maturity of 1: its kind, r T, q T and vol sqrt(T)."""

    kind: Array
    rate: Array
    dividend_yield: Array
    deviation: Array

    @property
    def earned(self) -> Array:
        """What exercise starts to earn: the interest for a put, the yield for a call."""
        return jnp.where(self.kind > 0, self.dividend_yield, self.rate)

    @property
    def forgone(self) -> Array:
        """What exercise gives up: the yield for a put, the interest for a call."""
        return jnp.where(self.kind > 0, self.rate, self.dividend_yield)

    @property
    def depth_at_expiry(self) -> Array:
        """The limit of the boundary's depth as expiry nears."""
        return jnp.log(jnp.where(self.forgone > self.earned, self.forgone / self.earned, 1.0))


class AbstractApproximation(AbstractMethod):
    """A formula for an American option with one exercise boundary.

    The boundary is given by its depth: how far in the money it lies, in log spot.
    """

    @abc.abstractmethod
    def _depth(self, terms: Terms) -> Array:
        """The depth of today's boundary."""

    @abc.abstractmethod
    def _held(self, terms: Terms, depth: Array, log_spot: Array, european: Array) -> Array:
        """The value at a spot short of the boundary."""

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

    def solve(
        self, option: Option, market: Market, model: AbstractModel, key: Array | None
    ) -> Solution:
        assert isinstance(option, American)
        terms = _terms(option.kind[0], market, model, option.maturity)
        spot = market.spot / option.strike
        forward = spot * jnp.exp(terms.rate - terms.dividend_yield)
        european = jnp.exp(-terms.rate) * black(terms.kind, forward, jnp.ones(()), terms.deviation)

        pays, status = _regime(terms)
        terms = _solvable(terms, pays)
        depth, log_spot = self._depth(terms), jnp.log(spot)
        exercise_now = pays & (terms.kind * log_spot >= depth)
        held = self._held(terms, depth, log_spot, european)
        exercised = terms.kind * (market.spot - option.strike)
        value = jnp.where(exercise_now, exercised, option.strike * jnp.where(pays, held, european))
        # A formula's rule may be worse than exercising now, or than never exercising early.
        for least in (option.strike * european, exercised):
            value = jnp.where(value < least, least, value)
        return Solution(value, jnp.broadcast_to(status, value.shape))

    def boundary(
        self, option: Option, market: Market, model: AbstractModel, times: Array, key: Array | None
    ) -> tuple[Array, Array, Array]:
        assert isinstance(option, American)
        kind, left = option.kind[0], option.maturity - times.T
        pays, status = _regime(_terms(kind, market, model, option.maturity))
        terms = _solvable(_terms(kind, market, model, jnp.where(left > 0, left, 1.0)), pays)
        depth = jnp.where(left > 0, self._depth(terms), terms.depth_at_expiry)
        critical = option.strike * jnp.exp(kind * depth)
        ends = jnp.where(kind > 0, critical, 0.0), jnp.where(kind > 0, jnp.inf, critical)
        lower, upper = (jnp.where(pays, end, jnp.nan).T for end in ends)
        return lower, upper, status


def _terms(kind: Array, market: Market, model: AbstractModel, time: Array) -> Terms:
    assert model.constant_vol is not None
    deviation = model.constant_vol * jnp.sqrt(time)
    return Terms(kind, market.rate_integral(time), market.yield_integral(time), deviation)


def _regime(terms: Terms) -> tuple[Array, Array]:
    """Whether early exercise pays, and a status that refuses two boundaries."""
    pays = jnp.maximum(terms.earned, terms.earned - terms.forgone) > _NEGLIGIBLE_GAIN
    has_two = pays & (terms.earned < 0)
    status = jnp.where(has_two, Status.NOT_CONVERGED.value, Status.OK.value).astype(jnp.int32)
    return pays & ~has_two, status


def _solvable(terms: Terms, pays: Array) -> Terms:
    """Terms with some deviation, and harmless ones where no formula is needed."""
    least = 3e-5 if terms.rate.dtype == jnp.float32 else 1e-7
    terms = terms._replace(deviation=jnp.where(terms.deviation > least, terms.deviation, least))
    harmless = (terms.kind, 0.05, 0.05, 0.2)
    return Terms(*jax.tree.map(lambda x, other: jnp.where(pays, x, other), tuple(terms), harmless))


def positive_root(variance: Array, slope: Array, level: Array) -> tuple[Array, Array]:
    """The larger z with variance z^2 / 2 + slope z = level, and the root of the discriminant."""
    root = jnp.sqrt(slope**2 + 2 * variance * level + 1e-14 * variance)
    return jnp.where(slope > 0, 2 * level / (root + slope), (root - slope) / variance), root
