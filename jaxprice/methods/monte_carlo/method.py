"""The `MonteCarlo` method: fit a policy on one set of paths, and value it on another."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprice._runtime.sharding import map_over_devices
from jaxprice.contracts import American, Asian, Bermudan, Option, payoff
from jaxprice.errors import InputError, UnsupportedError
from jaxprice.fields import replace
from jaxprice.market import Market
from jaxprice.methods._shared.bumps import log_std_dev
from jaxprice.methods._shared.second_derivatives import value_on_paths
from jaxprice.methods.base import AbstractMethod, require_count
from jaxprice.methods.closed_form import geometric_asian
from jaxprice.methods.monte_carlo import continuation, dual, estimates, induction, regions
from jaxprice.methods.monte_carlo.control import Contract
from jaxprice.methods.monte_carlo.estimates import PriceEstimate, Tally
from jaxprice.methods.monte_carlo.paths import Blocks, Simulator, State
from jaxprice.methods.monte_carlo.rules import (
    BestFixedDate,
    ConstrainedSpline,
    ExerciseRule,
    require_flag,
)
from jaxprice.methods.monte_carlo.streams import Stream
from jaxprice.methods.monte_carlo.tile import Tile
from jaxprice.methods.monte_carlo.time_grid import TimeGrid, option_time_grid
from jaxprice.models import AbstractModel, AbstractStochasticVolModel
from jaxprice.numerics.tangents import without_derivative
from jaxprice.results import Solution
from jaxprice.status import Status

# With the control, more paths than this add little: see the table of shortfalls in the docs.
_FIT_PATHS = 16_384
# The Ottander and Lindstedt notebook measures the price against the number of bundles.
_VARIANCE_BUNDLES = 12
# Fitted paths start scattered by this share of a standard deviation, to inform the first dates.
_SCATTER = 0.3
# Enough jumps per path for the derivative in the jump rate to exist where that rate is 0.
_LEAST_JUMPS = 0.02
_PATHS_PER_DUAL_PATH = 200
# The purposes of streams besides the valued paths'. `_START` is added to a fit's own.
_FIT, _DUAL, _BRANCH, _START = 1, 2, 3, 4


class MonteCarlo(AbstractMethod):
    """Prices from simulated paths, for every option, market and model. It needs a `key`.

    The error falls as 1 / sqrt(`paths`). With early exercise, a rule is fitted on one set of paths
    and valued on another, so the price is a lower bound but for its standard error. Both bounds
    are for exercise on the simulated dates, whose price is under the American one by an amount
    of order 1 / `steps`.

    Attributes:
        paths: The number of paths that are valued. An antithetic pair counts as two.
        steps: The number of evenly spaced exercise dates of an American option, which may also be
            exercised now and on either side of each dividend. For any option under a stochastic
            variance or rate, it is also the least number of time steps.
        antithetic: Whether paths come in mirrored pairs.
        control_variate: Whether to correct by a control: the European price at the time of
            exercise, the geometric Asian option, or else the underlying.
        exercise_rule: `ConstrainedSpline()`, `Polynomial()` or `BestFixedDate()`.
        upper_bound: Whether `solve` adds the dual upper bound.
        fit_paths: The number of paths that the rule is fitted on. By default it is `paths`, up to
            16,384, or twice that under a stochastic variance or rate.
        in_sample: Whether to value the very paths that the rule was fitted on, as Longstaff and
            Schwartz do. The price is then no bound, and all paths are held in memory.
        variance_bundles: Under stochastic volatility, the number of levels of the variance that
            each get a regression of their own. By default it is 12.

    Example:
        >>> import jax
        >>> import jaxprice as jp
        >>> option, market = jp.European("put", 100.0, 1.0), jp.Market(100.0, 0.05)
        >>> key = jax.random.key(0)
        >>> found = jp.solve(option, market, jp.BlackScholes(0.2), jp.MonteCarlo(), key=key)
        >>> print(f"{found.value:.1f} +- {found.std_error:.2f}")
        5.6 +- 0.01
    """

    paths: int = eqx.field(default=100_000, static=True, kw_only=True)
    steps: int = eqx.field(default=50, static=True, kw_only=True)
    antithetic: bool = eqx.field(default=True, static=True, kw_only=True)
    control_variate: bool = eqx.field(default=True, static=True, kw_only=True)
    exercise_rule: ExerciseRule = eqx.field(default=ConstrainedSpline(), static=True, kw_only=True)
    upper_bound: bool = eqx.field(default=False, static=True, kw_only=True)
    fit_paths: int | None = eqx.field(default=None, static=True, kw_only=True)
    in_sample: bool = eqx.field(default=False, static=True, kw_only=True)
    variance_bundles: int | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        require_count("paths", self.paths, 10)
        require_count("steps", self.steps, 1)
        for name in ("antithetic", "control_variate", "upper_bound", "in_sample"):
            require_flag(name, getattr(self, name))
        if not isinstance(self.exercise_rule, ExerciseRule):
            raise InputError(
                "exercise_rule must be jp.ConstrainedSpline(), jp.Polynomial() or "
                f"jp.BestFixedDate(), not {self.exercise_rule!r}."
            )
        if self.fit_paths is not None:
            require_count("fit_paths", self.fit_paths, 10)
            if self.in_sample:
                raise InputError("in_sample fits on the valued paths, so leave out fit_paths.")
        if self.variance_bundles is not None:
            require_count("variance_bundles", self.variance_bundles, 2)

    @property
    def needs_key(self) -> bool:
        return True

    def obstacle(self, option: Option, market: Market, model: AbstractModel) -> str | None:
        name = type(model).__name__
        if not model.normals_per_step:
            return f"the {name} model, which has no simulation step"
        if self.variance_bundles is None or isinstance(model, AbstractStochasticVolModel):
            return None
        return f"the {name} model with variance_bundles, since its variance does not move"

    def shared_fields(self, option: Option, market: Market, model: AbstractModel) -> frozenset[str]:
        # Maturities share the random numbers too, as groups: each keeps dates of its own.
        return frozenset({"kind", "strike", "spot"})

    def chunk_size(self, option: Option, market: Market, model: AbstractModel) -> int:
        return 4

    def solve(
        self, option: Option, market: Market, model: AbstractModel, key: Array | None
    ) -> Solution:
        assert key is not None
        dates = self._time_grid(option, market)
        tile = Tile.of(option, market, model, dates)
        market = replace(market, spot=tile.spot)
        if option.strike is not None:
            option = replace(option, strike=tile.strike)
        stream, std_dev = Stream.of(key), log_std_dev(model, option.maturity)
        value, found = value_on_paths(
            self._policies, self._estimate, (option, market, model), stream, std_dev
        )
        # A put with a strike is bounded, so it does not need the spot's tail.
        trusted = found.covers_tail | ((tile.kind < 0) & (option.strike is not None))

        is_early = isinstance(option, American | Bermudan)
        upper = upper_error = None
        if self.upper_bound:
            upper, upper_error = value, found.std_error
            if is_early and dates.time.shape[0] > 1:
                upper, upper_error = self._dual(*lax.stop_gradient((tile, market)), stream)

        times, probability = self._by_date(option, dates, found.probability)
        value, error = jnp.where(value < 0, 0.0, value), found.std_error
        if is_early:
            now = jnp.where(times[:, 0] == 0, payoff(tile.kind, tile.spot, tile.strike), 0.0)
            at_once = now > value
            value, error = jnp.where(at_once, now, value), jnp.where(at_once, 0.0, error)
            first = jnp.arange(times.shape[-1]) == 0
            probability = jnp.where(at_once[..., None], first, probability)
            upper = None if upper is None else jnp.maximum(upper, now)

        # These move with the price, but their derivatives are not estimated.
        unknown = 0 * without_derivative(value)
        return Solution(
            value,
            _status(trusted),
            std_error=error + unknown,
            upper_bound=None if upper is None else lax.stop_gradient(upper) + unknown,
            upper_std_error=None if upper_error is None else upper_error + unknown,
            exercise_times=jnp.broadcast_to(times, probability.shape),
            exercise_probability=probability + unknown[..., None],
        )

    def boundary(
        self, option: Option, market: Market, model: AbstractModel, times: Array, key: Array | None
    ) -> tuple[Array, Array, Array]:
        assert key is not None
        if isinstance(self.exercise_rule, BestFixedDate):
            raise UnsupportedError(
                "BestFixedDate has no exercise boundary: use ConstrainedSpline() or Polynomial()."
            )
        unknown = _unknown_derivative((option, market, model))
        option, market, model, times = lax.stop_gradient((option, market, model, times))
        tile = Tile.of(
            option, market, model, option_time_grid(option, market, self.steps, today=True)
        )
        tile = tile._replace(spot=tile.map(lambda c, *_: regions.farthest_boundary(c), None, None))
        policies = self._fit(
            tile,
            market,
            Stream.of(key).at(purpose=_FIT),
            self.exercise_rule,
            self.fit_paths or self.paths,
            regions.searching_starts,
        )

        def region(contract: Contract, today: State, own: Any) -> tuple[Array, Array, Array]:
            policy, times = own
            is_american = isinstance(option, American)
            return regions.exercise_region(policy, contract, today, times, is_american=is_american)

        lower, upper, missed = tile.map(region, self._today(tile, market), (policies, times[None]))
        return lower[0] + unknown, upper[0] + unknown, _status(~missed[0])

    def continuation(
        self, option: Option, market: Market, model: AbstractModel, times: Array, key: Array
    ) -> tuple[Array, ...]:
        """The arrays of `ContinuationValue` but its status, for a tile and `times`, (B, n)."""
        if isinstance(self.exercise_rule, BestFixedDate):
            raise UnsupportedError(
                "BestFixedDate fits no continuation value: use ConstrainedSpline() or Polynomial()."
            )
        unknown = _unknown_derivative((option, market, model))
        option, market, model, times = lax.stop_gradient((option, market, model, times))
        policies = self._policies((option, market, model), Stream.of(key), keeps_regression=True)
        if policies is None:
            raise UnsupportedError("With one exercise date there is no continuation value to fit.")
        tile = Tile.of(option, market, model, self._time_grid(option, market))
        found = tile.map(
            lambda contract, today, own: continuation.regressions_at(
                own[0], contract, today, own[1]
            ),
            self._today(tile, market),
            (policies, times[None]),
        )
        return tuple(x + unknown for x in found)

    def _today(self, tile: Tile, market: Market) -> State:
        """The state of one path today, with the groups on the second axis."""
        return jax.tree.map(lambda x: x.T, self._simulator(tile, market).start(1))

    def _time_grid(self, option: Option, market: Market) -> TimeGrid:
        dates = option_time_grid(option, market, self.steps)
        if isinstance(option, Bermudan):
            # Exercise now is weighed against the finished estimate.
            return dates._replace(observed=dates.observed & (dates.time > 0))
        return dates

    def _simulator(self, tile: Tile, market: Market, least_jumps: float = 0.0) -> Simulator:
        return Simulator.of(
            market,
            tile.model,
            tile.dates,
            steps=self.steps,
            antithetic=self.antithetic,
            least_jumps=least_jumps,
        )

    def _fit(
        self,
        tile: Tile,
        market: Market,
        stream: Stream,
        rule: ExerciseRule,
        paths: int,
        scatter: Callable[[Contract, Array], Array],
        *,
        controlled: bool = False,
        keeps_regression: bool = False,
    ) -> Any:
        """Each contract's policy, or its one date under `BestFixedDate`.

        `scatter` turns two normal variates a path into its start, as a multiple of the spot.
        """
        states = Blocks.of(paths, self.antithetic).run(self._simulator(tile, market), stream)
        normals = stream.at(purpose=_START).normals(2, states.log_return.shape[-1])

        def fit(contract: Contract, states: State, _: None) -> Any:
            if isinstance(rule, BestFixedDate):
                return induction.best_fixed_date(contract, states)
            starts = scatter(contract, normals)
            return induction.fit_policy(
                rule,
                contract,
                states,
                starts,
                controlled=controlled or self.control_variate,
                variance_bundles=self.variance_bundles or _VARIANCE_BUNDLES,
                keeps_regression=keeps_regression,
            )

        return tile.map(fit, states, None)

    def _policies(
        self,
        inputs: tuple[Option, Market, AbstractModel],
        stream: Stream,
        *,
        keeps_regression: bool = False,
    ) -> Any:
        """The policies to value, or `None` if there is no choice of date."""
        option, market, model = inputs
        tile, rule = Tile.of(*inputs, self._time_grid(option, market)), self.exercise_rule
        if not isinstance(option, American | Bermudan) or len(tile.dates.time) == 1:
            return None
        fit = functools.partial(self._fit, tile, market, keeps_regression=keeps_regression)
        if self.in_sample:
            return fit(stream, rule, self.paths, lambda _, x: jnp.ones_like(x[0]))
        has_bundles = market.has_stochastic_rate or isinstance(model, AbstractStochasticVolModel)
        paths = self.fit_paths or min(self.paths, _FIT_PATHS * (1 + has_bundles))
        return fit(stream.at(purpose=_FIT), rule, paths, _near_spot)

    def _estimate(
        self, inputs: tuple[Option, Market, AbstractModel], policies: Any, stream: Stream
    ) -> tuple[Array, PriceEstimate]:
        """The value of holding on past today."""
        option, market, model = inputs
        tile = Tile.of(*inputs, self._time_grid(option, market))
        count, rule, vol = len(tile.dates.time), self.exercise_rule, model.constant_vol
        own = policies
        if isinstance(option, Asian) and option.average == "arithmetic" and vol is not None:
            plain = replace(market, dividends=None) if market.has_cash_dividends else market
            own = geometric_asian(option, plain, vol)

        def outcomes(contract: Contract, paths: State, own: Any) -> estimates.Outcomes:
            if isinstance(option, Asian):
                return estimates.averaged(option, contract, paths, own)
            if policies is None:
                return estimates.expiring(contract, paths)
            if isinstance(rule, BestFixedDate):
                stop = jnp.full(paths.log_return.shape[-1], own)
            else:
                stop = induction.stopping_dates(own, contract, paths)
            return estimates.exercised(contract, paths, stop, controlled=self.control_variate)

        simulator = self._simulator(tile, market, _LEAST_JUMPS)
        blocks = Blocks.of(self.paths, self.antithetic)

        def of_block(block: Array) -> Tally:
            def tally(*arguments: Any) -> Tally:
                return Tally.of(outcomes(*arguments), count, blocks, block, self.control_variate)

            return tile.map(tally, simulator.run(stream.at(block=block), blocks.size), own)

        totals = jax.tree.map(lambda x: x.sum(axis=0), map_over_devices(of_block, blocks.number))
        found = jax.vmap(jax.vmap(lambda x: estimates.estimate(x, blocks.samples)))(totals)
        return found.value, lax.stop_gradient(found)

    def _dual(self, tile: Tile, market: Market, stream: Stream) -> tuple[Array, Array]:
        """The upper bound on the value of holding on past today, and its standard error."""
        rule = ConstrainedSpline(in_the_money=False)
        paths = self.fit_paths or min(self.paths, 4 * _FIT_PATHS)
        policies = self._fit(
            tile, market, stream.at(purpose=_FIT), rule, paths, _near_spot, controlled=True
        )
        simulator = self._simulator(tile, market)
        count = max(math.ceil(self.paths / _PATHS_PER_DUAL_PATH / dual.OUTER_PER_BLOCK), 8)

        def of_block(block: Array) -> Array:
            return tile.map(
                lambda contract, paths, policy: dual.best_in_hindsight(policy, contract, *paths),
                dual.branching_paths(
                    simulator, *(stream.at(block=block, purpose=p) for p in (_DUAL, _BRANCH))
                ),
                policies,
            )

        best = map_over_devices(of_block, count)
        samples = count * dual.OUTER_PER_BLOCK
        return best.mean(axis=(0, -1)), best.std(axis=(0, -1), ddof=1) / math.sqrt(samples)

    def _by_date(self, option: Option, dates: TimeGrid, shares: Array) -> tuple[Array, Array]:
        """The exercise dates, of shape (B, n), and the share of paths exercised on each."""
        if isinstance(option, Bermudan):
            return regions.by_reported_date(dates, shares, option.dates.shape[-1])
        if not isinstance(option, American):
            return dates.time[-1][:, None], shares[..., -1:]
        slots = (dates.time.shape[0] + self.steps) // 2
        times, shares = regions.by_reported_date(dates, shares, slots)
        return jnp.pad(times, ((0, 0), (1, 0))), jnp.pad(shares, ((0, 0), (0, 0), (1, 0)))


def _near_spot(contract: Contract, normals: Array) -> Array:
    return jnp.exp(_SCATTER * jnp.minimum(contract.std_dev, 1.0) * normals[0])


def _unknown_derivative(inputs: Any) -> Array:
    """A zero whose derivative in any of the inputs is NaN."""
    return 0 * without_derivative(jnp.asarray(sum(x.sum() for x in jax.tree.leaves(inputs))))


def _status(trusted: Array) -> Array:
    return jnp.where(trusted, Status.OK.value, Status.NOT_CONVERGED.value).astype(jnp.int32)
