"""Which contracts need the fine grid, and which of its prices are still in doubt.

Each indicator is a weighted sum of terms, and acts where it passes 1. `scripts/fit_grid_indicators`
fits the weights to measured errors, and `python -m benchmarks.sweep` checks them on other contracts
against an independent solver.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxprice.contracts import American, Vanilla
from jaxprice.market import Market
from jaxprice.methods._shared.rate_regimes import RateRegime
from jaxprice.methods.finite_difference.two_factor.scales import Scales
from jaxprice.models import AbstractStochasticVolModel

DIFFICULTY_WEIGHTS = {
    "any": 1.35,
    "bursts": 22.1,
    "correlated bursts": 731.0,
    "drift at zero variance": 1.16,
    "high variance": 35.1,
    "jumps": 2.51,
    "jumps and dispersion": 0.511,
    "low end": 358.0,
    "low start": 74.1,
    "ringing": 26.1,
    "rising variance": 6.46,
    "slow reversion": 35.5,
}
DOUBT_WEIGHTS = {
    "european gap, from zero": 13600.0,
    "european gap, one line": 1570.0,
    "gap": 8.12,
    "kink": 155.0,
    "kink, from zero": 3270.0,
    "kink, spot used up": 3650.0,
    "widest gap": 429.0,
    "widest gap, slow reversion": 270.0,
}
# The two grids may cross by chance, so a gap counts for this many nodes on either side.
_NEIGHBOURS = 16
# The European option's error reaches the price where the premium is over this share of the strike.
_SMALL_PREMIUM = 1e-3
# The grid's own price counts for half where the time value is this share of the premium.
_NEAR_BOUNDARY = 0.05


def weighted(weights: dict[str, float], terms: dict[str, Array]) -> Array:
    return sum((weights[name] * term for name, term in terms.items()), jnp.zeros(()))


def difficulty(
    kinds: Array, option: Vanilla, market: Market, model: AbstractStochasticVolModel
) -> Array:
    """The error indicator of the ordinary grid, (P, B)."""
    # Each dividend moves a call's boundary, which a yield holds far out among the sparse nodes.
    # That matters only beside a jagged curve, which the script does not draw: the sweep checks it.
    earned = jnp.maximum(market.yield_integral(option.maturity), 0.0)
    count = market.dividend_schedule(option.maturity).counts.sum(-1).astype(earned.dtype)
    fitted = weighted(DIFFICULTY_WEIGHTS, difficulty_terms(kinds, option, market, model))
    return fitted + 1.2 * (kinds > 0) * count * earned


def difficulty_terms(
    kinds: Array, option: Vanilla, market: Market, model: AbstractStochasticVolModel
) -> dict[str, Array]:
    """What makes the ordinary grid's error grow, (P, B). A sum of 1 is about 1.4e-4 of the strike.

    Most are what is at stake in exercise and in dividends, times a cause of roughness.
    """
    maturity = option.maturity
    scales = Scales.of(model, maturity)
    earned, forgone = RateRegime.of(
        kinds, market.rate_integral(maturity), market.yield_integral(maturity)
    )
    dividends = market.dividend_schedule(maturity)
    stake = jnp.maximum(earned, 0.0) + jnp.maximum(-forgone, 0.0)
    stake += dividends.fractions.sum(-1) + _cash(option, market)

    dispersion, reversion = scales.dispersion, model.kappa * maturity
    carry = jnp.maximum(earned - forgone, 0.0)
    drifts = carry / (carry + jnp.sqrt(scales.variance * maturity) / 10)
    at_expiry = model.theta + (model.v0 - model.theta) * jnp.exp(-reversion)
    # The variance is mostly near zero, with brief bursts.
    bursts = (model.kappa / (model.kappa + 10)) ** 4 * dispersion / (dispersion + 5)
    # The spot and the variance move along one line.
    one_line = model.rho**20 * dispersion / (dispersion + 0.5) / (1 + reversion)
    roughness = {
        "any": 1.0,
        "high variance": model.v0,
        "rising variance": jnp.maximum(1 - model.v0 / scales.variance, 0.0),
        "low start": _low_start(model, scales),
        "low end": jnp.maximum(1 - at_expiry / scales.variance, 0.0) ** 6,
        "slow reversion": 1 / (1 + reversion) ** 2,
        "drift at zero variance": dispersion * drifts / (1 + reversion) ** 2,
        "bursts": bursts,
        "correlated bursts": bursts * model.rho**4,
        "jumps": scales.std_dev**2 / (scales.variance * maturity) - 1,
        "jumps and dispersion": dispersion * (model.jumps is not None),
    }
    # Along one line the values ring, and exercise turns that into a premium even with no stake.
    return {name: stake * x for name, x in roughness.items()} | {"ringing": one_line}


def doubt_terms(
    moneyness: Array,
    ordinary: Array,
    fine: Array,
    curvature: Array,
    inputs: tuple[Vanilla, Market, AbstractStochasticVolModel],
) -> dict[str, Array]:
    """The signs of an error at the fine grid's nodes, (spot, P, B). A sum of 1 is about 2e-4.

    At second order the fine grid keeps about a ninth of its gap to the ordinary one. It keeps more
    where little diffusion smooths the solution, and it cuts the corner at a kink between nodes.
    `ordinary` and `fine` are as in `gaps`, and `curvature` is that of the fine time value.
    """
    option, market, model = inputs
    in_price, in_european = gaps(option, moneyness, ordinary, fine)
    # A kink shows in the fourth differences.
    kinks = jnp.abs(jnp.diff(curvature, 2, axis=0)) * (moneyness[2:] - moneyness[:-2]) ** 2 / 4
    kinks = jnp.pad(kinks, ((1, 1), (0, 0), (0, 0))) / jnp.maximum(moneyness, 1.0)
    if isinstance(option, American):
        kinks *= fine[:, 0] > 0
    signs = jnp.stack([in_price, in_european, kinks])
    window = (1, 2 * _NEIGHBOURS + 1, 1, 1)
    gap, european, kinks = lax.reduce_window(signs, 0.0, lax.max, window, (1, 1, 1, 1), "SAME")

    scales = Scales.of(model, option.maturity)
    dispersion = scales.dispersion
    one_line = model.rho**10 * dispersion / (dispersion + 3) / (1 + model.kappa)
    # A variance that reverts within weeks leaves the ordinary grid far worse than the fine one.
    is_slow = 1 / (1 + (model.kappa / 6) ** 4)
    from_zero = model.rho**10 * _low_start(model, scales) ** 2 * is_slow
    return {
        "gap": gap,
        "widest gap": in_price.max(0),
        "widest gap, slow reversion": in_price.max(0) * is_slow,
        "european gap, one line": european * one_line,
        "european gap, from zero": european * from_zero,
        "kink": kinks,
        "kink, from zero": kinks * from_zero,
        "kink, spot used up": kinks * (moneyness < 1.5 * _cash(option, market)),
    }


def gaps(option: Vanilla, moneyness: Array, coarser: Array, finer: Array) -> tuple[Array, Array]:
    """How far two grids differ in the price, and in the European price where that matters.

    Both are shares of max(spot, strike), of the shape (spot, P, B). `coarser` and `finer` hold the
    time value, the premium and the cash effect on a second axis.
    """
    time_value, premium, cash_effect = jnp.moveaxis(finer, 1, 0)
    in_time_value, in_premium, in_cash_effect = jnp.moveaxis(finer - coarser, 1, 0)
    in_price, in_european = in_premium + in_cash_effect, in_time_value - in_premium
    premium, scale = jnp.maximum(premium, 0.0), jnp.maximum(moneyness, 1.0)
    if isinstance(option, American):
        # Where the coarser grid's time value dips below zero, its price is the exercise value.
        in_price += own_share(time_value, premium) * in_european + jnp.minimum(coarser[:, 0], 0.0)
        in_price *= (time_value > 0) | (coarser[:, 0] > 0)
        in_european *= time_value > 0
    # Where neither grid resolves the European option, they can agree on a wrong premium.
    added = premium + jnp.abs(cash_effect)
    in_european *= added / (added + _SMALL_PREMIUM * scale)
    return jnp.abs(in_price) / scale, jnp.abs(in_european) / scale


def own_share(time_value: Array, premium: Array) -> Array:
    """The share of the grid's error on the European option that the American price takes."""
    return premium / (premium + jnp.where(time_value < 0, 0.0, time_value) / _NEAR_BOUNDARY + 1e-9)


def _cash(option: Vanilla, market: Market) -> Array | float:
    """The cash dividends before expiry, as a share of the strike."""
    if not market.has_cash_dividends:
        return 0.0
    return market.dividend_schedule(option.maturity).cash.sum(-1) / option.strike


def _low_start(model: AbstractStochasticVolModel, scales: Scales) -> Array:
    return jnp.maximum(1 - 4 * model.v0 / scales.variance, 0.0)
