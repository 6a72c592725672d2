"""Random Heston and Bates contracts, solved on the two-factor grids, for `fit_grid_indicators`."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxprice as jp
from benchmarks.sweep.contracts import MOST_DIVIDENDS, Draws, Strip
from jaxprice.fields import leaves, replace
from jaxprice.methods.finite_difference import two_factor
from jaxprice.methods.finite_difference.two_factor.error_indicators import gaps
from jaxprice.methods.finite_difference.two_factor.refinement import Interpolant, solve_grid
from jaxprice.methods.finite_difference.two_factor.roll_back import GridSize

_REFERENCE = GridSize(384, 96, None, 80.0, first_order=False)
# The sweep's own seeds have three entries, so it meets none of these contracts.
_SEED = 1, 2, 3, 4
# Between grids that differ by less the fine one is right, and by more it is withheld anyway.
_IN_DOUBT = 1.2e-4, 4e-3
# As in the sweep, spots lie within this factor of the strike.
FARTHEST = 110.0


class Variant(NamedTuple):
    """`brief` contracts have little at stake, and `mild` ones a variance that hardly moves.

    Both lie near the switch between the grids, and need no reference.
    """

    size: int
    model: str
    style: Any = jp.American
    dividends: Any = None
    brief: bool = False
    mild: bool = False


VARIANTS = {
    "heston": Variant(700, "heston"),
    "bates": Variant(200, "bates"),
    "cash": Variant(160, "heston", dividends=jp.CashDividends),
    "bermudan": Variant(60, "heston", jp.Bermudan),
    "brief heston": Variant(1200, "heston", brief=True),
    "brief bates": Variant(200, "bates", brief=True),
    "brief cash": Variant(150, "heston", dividends=jp.CashDividends, brief=True),
    "mild heston": Variant(200, "heston", mild=True),
    "mild calls": Variant(120, "heston", dividends=jp.CashDividends, mild=True),
}


class Sample(NamedTuple):
    """One contract as a tile, and its values on each grid. Only one in doubt has a `reference`."""

    inputs: tuple[Any, jp.Market, Any]
    ordinary: Interpolant
    fine: Interpolant
    reference: Interpolant | None


def contract(variant: str, index: int) -> Strip:
    """Like the sweep's, but many have a correlation near 1, or a variance that sticks."""
    _, model, style, dividends, brief, mild = VARIANTS[variant]
    draws = Draws(*_SEED, list(VARIANTS).index(variant), index)
    if brief:
        draws.maturity = draws.positive(0.02, 1.5)
    strip = draws.strip(style, model, 1, dividends=dividends)
    if mild:
        v0 = strip.model.theta * draws.even(0.7, 1.5)
        calm = replace(strip.model, v0=v0, kappa=draws.even(1, 10), xi=draws.positive(0.02, 0.6))
        if not dividends:
            return strip._replace(model=calm)
        times = draws.maturity * (draws.rng.random() + np.arange(MOST_DIVIDENDS)) / MOST_DIVIDENDS
        amounts = np.full(MOST_DIVIDENDS, draws.strike * draws.positive(3e-4, 5e-3))
        market = replace(strip.market, dividends=dividends(times, amounts))
        return Strip(replace(strip.option, kind=1.0), market, calm)
    if index % (4 if brief else 2):
        return strip
    corner = {"kappa": draws.positive(0.005, 3.0), "theta": draws.positive(0.002, 0.2)}
    if index % 6:
        rho = draws.rng.choice([-1.0, -0.99, -0.95, 0.95, 1.0])
        corner |= {"rho": float(rho), "xi": draws.positive(0.1, 6.0)}
    else:
        corner |= {"xi": draws.positive(1.5, 10.0)}
    return strip._replace(model=replace(strip.model, **corner))


def usual_contracts(count: int = 1000) -> list[Any]:
    """Tiles that should stay on the ordinary grid. Some have dividends, and some jumps."""
    draw, tiles = np.random.default_rng(_SEED).uniform, []
    ranges = (0.02, 0.15), (1.0, 8.5), (0.04, 0.15), (0.3, 2.1), (-0.85, -0.25)
    for index in range(count):
        option = jp.American(np.sign(draw(-1, 1)), 1.0, draw(0.02, 1.5))
        market = jp.Market(1.0, draw(0.0, 0.1), draw(0.0, 0.08))
        if index % 4 == 0:
            times, amounts = (draw() + np.arange(6)) / 4, np.full(6, draw(0.001, 0.008))
            market = jp.Market(1.0, market.rate, 0.0, jp.CashDividends(times, amounts))
        variance, jumps = [draw(*x) for x in ranges], [draw(0.1, 1), draw(-0.2, 0), draw(0.05, 0.2)]
        model = jp.Bates(*variance + jumps) if index % 4 == 1 else jp.Heston(*variance)
        tiles.append(_tile(Strip(option, market, model)))
    return tiles


def rare_contracts() -> list[Strip]:
    """Kinds that the ordinary grid misses, and that random draws seldom meet."""
    return [
        _strip(1, 0.135, 0.033, 0.2, jp.Heston(0.002, 1.73, 0.0, 1.05, 0.07)),
        _strip(1, 0.06, 0.007, 0.082, jp.Heston(1e-4, 2.23, 0.002, 1.05, -0.3)),
        _strip(1, 0.56, 0.013, 0.15, jp.Heston(0.19, 0.4, 0.002, 1.1, -0.76)),
        _strip(-1, 0.39, 0.082, -0.05, jp.Heston(2.0, 1.4, 0.092, 1.9, -0.68)),
        _strip(-1, 0.34, 0.15, 0.037, jp.Heston(0.015, 0.31, 1.0, 0.54, -0.83)),
        _strip(-1, 2.95, 0.036, 0.012, jp.Heston(0.093, 14.3, 0.051, 3.05, -0.64)),
        _strip(-1, 0.63, 0.019, 0.017, jp.Bates(0.081, 0.73, 0.031, 4.42, 0.64, 1.9, -0.33, 0.12)),
        _strip(1, 0.77, 0.002, 0.0, jp.Heston(0.22, 40.0, 0.002, 0.22, -0.72), 0.0136, [0.7]),
    ]


def real_fits() -> list[Strip]:
    """The roughest fits to chains of AMD, AMZN, SPY and AAPL, most to one expiry, as puts."""
    fits = [
        (2.34, 0.051, (0.081, 0.075, 0.002, 0.17, 0.999, 0.387, -0.729, 0.008), 0.0),
        (0.58, 0.059, (0.055, 0.189, 0.033, 10.0, -0.128, 9.382, -0.039, 0.146), 0.0),
        (2.84, 0.037, (0.06, 0.016, 0.004, 0.13, 0.999, 0.313, -0.632, 0.04), 0.0),
        (2.34, 0.053, (0.009, 1.666, 0.054, 0.726, -0.999, 7.821, 0.014, 0.017), 0.0044),
        (2.34, 0.053, (0.0215, 12.1, 0.038, 8.19, -0.606, 0.0, 0.0, 0.1), 0.0044),
        (1.82, 0.023, (0.012, 1.294, 0.011, 2.065, 0.12, 1.204, -0.264, 0.001), 0.005),
        (1.07, 0.025, (0.104, 0.258, 0.047, 9.459, -0.243, 2.373, -0.171, 0.042), 0.005),
    ]
    # A dividend in a minute leaves the sharpest kink.
    dates = 2e-6 + np.arange(10) / 4
    puts = [_strip(-1, t, rate, 0.0, jp.Bates(*fit), cash, dates) for t, rate, fit, cash in fits]
    # The ends of the range in which fits to a single stock's whole chain land.
    ends = itertools.product((10.0, 18.0), (3.0, 4.5), (-0.999, -0.3))
    return puts + [_strip(-1, 2.47, 0.05, 0.0, jp.Heston(0.04, k, 0.08, *x)) for k, *x in ends]


def _strip(
    kind: float,
    time: float,
    rate: float,
    payout: float,
    model: Any,
    cash: float = 0.0,
    dates: Any = (),
) -> Strip:
    """With a dividend of `cash` on each of the `dates`, as a share of the strike."""
    times = np.pad(dates, (0, MOST_DIVIDENDS - len(dates)))
    dividends = jp.CashDividends(times, cash * (times > 0)) if cash else None
    market = jp.Market(1.0, rate, payout, dividends)
    return Strip(jp.American(float(kind), 1.0, time), market, model)


def sample(strip: Strip, may_need_reference: bool = False) -> Sample:
    inputs = _tile(strip)
    settings = jp.FiniteDifference()
    ordinary = _solved(two_factor._price_grid(settings, *inputs), *inputs)
    fine = _solved(two_factor._grid(settings, *two_factor._FINE), *inputs, ordinary)
    in_price, in_european = compared(inputs[0], ordinary, fine).max(axis=1)
    is_needed = max(in_price, in_european) > _IN_DOUBT[0] and in_price < _IN_DOUBT[1]
    reference = _solved(_REFERENCE, *inputs, ordinary) if may_need_reference and is_needed else None
    return jax.device_get(Sample(inputs, ordinary, fine, reference))


@jax.jit
def compared(option: Any, coarser: Interpolant, finer: Interpolant) -> jax.Array:
    """The two `gaps` at the finer grid's nodes, and 0 beyond the sweep's spots."""
    moneyness = finer.nodes[:, 0]
    found = jnp.stack(gaps(option, moneyness, coarser.at(finer.nodes), finer.values))
    return jnp.where(abs(jnp.log(moneyness)) < np.log(FARTHEST), found, 0.0)[..., 0, 0]


def _tile(strip: Strip) -> Any:
    members = ("kind", "strike", "spot")
    fields = [
        np.reshape(x.value, (1, -1) if x.is_schedule or x.name in members else (1,)).astype(float)
        for x in leaves(tuple(strip))
    ]
    return jax.tree.unflatten(jax.tree.structure(tuple(strip)), fields)


@jax.jit(static_argnums=0)
def _solved(grid: GridSize, option: Any, *rest: Any) -> Interpolant:
    return solve_grid(grid, option.kind, option, *rest)
