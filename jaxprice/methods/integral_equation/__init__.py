"""American options under Black-Scholes, from the integral equation of the exercise boundary.

The price is the European one plus the integral in `premium.py`, over a boundary that solves the
equation in `collocation.py`. `fast.py` does both at a fixed cost, and says how far to trust the
result. The contracts that it cannot price go to `high_precision.py` or, with curves, to the grid.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprice._runtime.queues import where_needed
from jaxprice._runtime.reverse import ReverseMode
from jaxprice.contracts import American, Option
from jaxprice.fields import take
from jaxprice.market import CIR, Market
from jaxprice.methods._shared.accrual import Accrual
from jaxprice.methods._shared.black import black
from jaxprice.methods._shared.rate_regimes import RateRegime
from jaxprice.methods.base import AbstractMethod, require_count, solved
from jaxprice.methods.finite_difference import FiniteDifference
from jaxprice.methods.integral_equation import fast, high_precision
from jaxprice.methods.integral_equation.orders import with_true_orders
from jaxprice.methods.integral_equation.premium import Premium
from jaxprice.methods.integral_equation.scaled_put import ScaledPut
from jaxprice.methods.integral_equation.smooth_curves import SmoothCurves
from jaxprice.models import AbstractModel
from jaxprice.numerics.normal import quick_cdf
from jaxprice.results import Solution
from jaxprice.status import Status

# Between this error indicator and 1 two solves are blended, so that the price has no jump.
_FIRST_DOUBT = 0.9
# A premium under this share of the strike is not worth a grid.
_NEGLIGIBLE_PREMIUM = 2e-6
_HARMLESS = ScaledPut(0.05, 0.0, 0.2)  # pyright: ignore[reportArgumentType]


class IntegralEquation(AbstractMethod):
    """American Black-Scholes prices with no dividends, after Andersen, Lake and Offengenden (2016).

    Rates and yields may be curves and of any sign, the regimes with two exercise boundaries
    included. With flat rates, convergence is close to spectral: from 6 nodes to 12 the error falls
    about fortyfold. Where curves are too rough for the nodes, the contract is priced on a grid.

    Attributes:
        nodes: The Chebyshev nodes on the boundary. The quadratures, the Newton steps and that grid
            follow.
    """

    nodes: int = eqx.field(default=6, static=True, kw_only=True)

    def __check_init__(self) -> None:
        require_count("nodes", self.nodes, 4)

    def obstacle(self, option: Option, market: Market, model: AbstractModel) -> str | None:
        if not isinstance(option, American):
            return f"{type(option).__name__} options"
        if model.constant_vol is None:
            return f"the {type(model).__name__} model"
        if market.has_stochastic_rate:
            return "a stochastic rate"
        return "cash or proportional dividends" if market.has_dividends else None

    def shared_fields(self, option: Option, market: Market, model: AbstractModel) -> frozenset[str]:
        return frozenset({"strike", "spot"} if market.has_flat_rates else ())

    def reverse_mode(
        self, option: Option, market: Market, model: AbstractModel
    ) -> ReverseMode | None:
        return ReverseMode(least_inputs=8)

    def solve(
        self, option: Option, market: Market, model: AbstractModel, key: Array | None
    ) -> Solution:
        assert isinstance(option, American)
        if market.has_flat_rates:
            contract = _Contract.of(option, market, model)
            put, pays = _solvable(contract.put)
            value = contract.value(self._flat_premium(put, contract.spot), pays)
            return solved(with_true_orders(value, option, market, model))

        def on_grid(index: Array) -> Array:
            return self.grid.solve(*take((option, market, model), index), None).value

        value, doubt = self.with_curves(option, market, model)
        other = where_needed(doubt > 0, on_grid, jnp.arange(doubt.size), value, lanes=16)
        value = jnp.where(doubt < 1, value + doubt * (other - value), other)
        return solved(with_true_orders(value, option, market, model))

    def with_curves(
        self, option: American, market: Market, model: AbstractModel
    ) -> tuple[Array, Array]:
        """A tile's fast prices, and the weight from 0 to 1 that the grid should get instead."""
        assert not isinstance(market.rate, CIR)
        contract, kind, maturity = (
            _Contract.of(option, market, model),
            option.kind[0],
            option.maturity,
        )
        rate, dividend_yield = (
            Accrual.of(x, jnp.zeros_like(maturity), maturity)
            for x in (market.rate, market.dividend_yield)
        )
        curves, residuals = SmoothCurves.fit(kind, maturity, rate, dividend_yield)
        extremes = lax.stop_gradient(
            [jnp.stack(x.extremes(maturity)) * maturity for x in (rate, dividend_yield)]
        )
        (least_earned, most_earned), (least_forgone, most_forgone) = RateRegime.of(kind, *extremes)

        put, pays = _solvable(contract.put)
        spot, log_spot = contract.spot, jnp.log(contract.spot)
        premium, indicator = fast.premium(put, spot, log_spot, self.nodes, curves)
        pays &= (least_earned > 0) & (indicator < jnp.inf)
        roughness = lax.stop_gradient(_roughness(put, spot[0], premium.value[0], residuals))
        indicator = jnp.where(pays, jnp.maximum(indicator, roughness), jnp.inf)
        regime = RateRegime(most_earned, least_forgone)
        drop = jnp.maximum(most_forgone - least_earned, 0.0)
        bound = lax.stop_gradient(_most_premium(regime, drop, contract.put.total_vol, log_spot[0]))
        matters = jnp.clip(2 * bound / _NEGLIGIBLE_PREMIUM - 1, 0.0, 1.0)
        doubt = jnp.clip((indicator - _FIRST_DOUBT) / (1 - _FIRST_DOUBT), 0.0, 1.0)
        # A doubtful premium that is negligible fades out.
        value = jnp.where((doubt > 0) & (premium.value > bound), bound, premium.value)
        premium = Premium(value * (1 - doubt * (1 - matters)), premium.exercise_now & (doubt < 1))
        return contract.value(premium, pays), doubt * matters

    def boundary(
        self, option: Option, market: Market, model: AbstractModel, times: Array, key: Array | None
    ) -> tuple[Array, Array, Array]:
        assert isinstance(option, American)
        if not market.has_flat_rates:
            return self.grid.boundary(option, market, model, times, key)
        put, pays = _solvable(_scaled_put(option, market, model))
        region = high_precision.exercise_region(put, self._precise_nodes)
        time_left = 1 - times.T / option.maturity
        upper, lower = (jnp.exp(end) for end in region.log_boundaries(time_left))
        is_open = pays & (time_left <= region.life)
        is_call = option.kind > 0
        ends = jnp.where(is_call, 1 / upper, lower), jnp.where(is_call, 1 / lower, upper)
        lower, upper = (jnp.where(is_open, option.strike * end, jnp.nan).T for end in ends)
        status = jnp.where(region.converged, Status.OK.value, Status.NOT_CONVERGED.value)
        return lower, upper, status

    @property
    def _precise_nodes(self) -> int:
        return max(12, self.nodes + 4)

    @property
    def grid(self) -> FiniteDifference:
        """The method for contracts whose curves are too rough."""
        return FiniteDifference(space_steps=round(112 * max(self.nodes / 6, 1) ** 2))

    def _flat_premium(self, put: ScaledPut, spot: Array) -> Premium:
        log_spot = jnp.log(spot)
        quick, indicator = fast.premium(put, spot, log_spot, self.nodes)
        precise = where_needed(
            indicator > _FIRST_DOUBT,
            lambda inputs: high_precision.premium(*inputs, nodes=self._precise_nodes),
            (put, spot, log_spot),
            quick,
        )
        trust = (1 - indicator) / (1 - _FIRST_DOUBT)
        blend = precise.value + jnp.minimum(trust, 1.0) * (quick.value - precise.value)
        return precise._replace(value=jnp.where(trust > 0, blend, precise.value))


class _Contract(NamedTuple):
    """An option as a scaled put, with what exercise gives up and receives."""

    put: ScaledPut
    given: Array
    received: Array
    european: Array

    @staticmethod
    def of(option: American, market: Market, model: AbstractModel) -> "_Contract":
        put, is_call = _scaled_put(option, market, model), option.kind > 0
        european = black(option.kind, market.forward(option.maturity), option.strike, put.total_vol)
        return _Contract(
            put,
            jnp.where(is_call, option.strike, market.spot),
            jnp.where(is_call, market.spot, option.strike),
            european * market.discount(option.maturity),
        )

    @property
    def spot(self) -> Array:
        """The scaled put's spot."""
        return self.given / self.received

    def value(self, premium: Premium, pays: Array) -> Array:
        """The option's price. The premium counts where early exercise `pays`."""
        extra = jnp.where(~pays | (premium.value < 0), 0.0, premium.value)
        held, exercised = self.european + self.received * extra, self.received - self.given
        return jnp.where((pays & premium.exercise_now) | (held < exercised), exercised, held)


def _roughness(put: ScaledPut, spot: Array, premium: Array, residuals: Array) -> Array:
    """An error indicator for the polynomials that stand in for the curves.

    The residuals matter as far as early exercise is likely. On 3,000 contracts with random curves,
    smooth and jagged, no price under these limits was off by more than 1e-5 of the strike.
    """
    residual = jnp.abs(residuals[0] - spot * residuals[1]).max(0)
    gain = jnp.maximum(put.rate - jnp.minimum(spot, 1.0) * put.dividend_yield, 0.1 * put.rate)
    chance = jnp.clip(2 * premium / gain, 0.0, 1.0)
    # The second limit is for gamma and theta, which next to the boundary follow today's rates.
    return residual * jnp.maximum(jnp.sqrt(chance) / 4e-5, chance**2 / (2e-3 * gain))


def _most_premium(regime: RateRegime, drop: Array, total_vol: Array, log_spot: Array) -> Array:
    """The highest gain from exercise, times the chance that the spot falls to where there is any.

    `drop` is the most that the carry can lower the log of the forward.
    """
    distance = log_spot + regime.near_limit - drop
    chance = 2 * quick_cdf(total_vol / 2 - distance / total_vol)
    bound = regime.gain * jnp.where(chance < 1, chance, 1.0)
    return jnp.where(regime.pays, bound, 0.0)


def _scaled_put(option: American, market: Market, model: AbstractModel) -> ScaledPut:
    assert model.constant_vol is not None
    is_call, maturity = option.kind[0] > 0, option.maturity
    rate, dividend_yield = market.rate_integral(maturity), market.yield_integral(maturity)
    return ScaledPut(
        jnp.where(is_call, dividend_yield, rate),
        jnp.where(is_call, rate, dividend_yield),
        model.constant_vol * jnp.sqrt(maturity),
    )


def _solvable(put: ScaledPut) -> tuple[ScaledPut, Array]:
    """The put with a harmless one in place of any that is never exercised early, and which pay."""
    pays = put.regime.pays
    # The boundary lies about total_vol^2 / drift from its limit, which rounding must not hide.
    drift = jnp.abs(put.rate - put.dividend_yield)
    eps = jnp.finfo(drift.dtype).eps
    least = jax.lax.stop_gradient(jnp.sqrt(1e3 * eps * drift) + 1e2 * eps)
    put = put._replace(total_vol=jnp.where(put.total_vol > least, put.total_vol, least))
    return jax.tree.map(lambda x, other: jnp.where(pays, x, other), put, _HARMLESS), pays
