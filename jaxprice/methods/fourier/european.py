"""European prices by Lewis's integral of the characteristic function.

With the forward F, the strike K, k = log(F / K) and phi the characteristic function of log(S / F),

    I = 1 / pi x integral from 0 to infinity of Re[exp(i u k) phi(u - i / 2)] / (u^2 + 1 / 4) du,

and sqrt(F K) I = E[min(S, K)]. So a call is worth F - sqrt(F K) I before discounting, and a put
K - sqrt(F K) I. In the code k is `moneyness`, I `integral`, log phi `exponent`, u^2 + 1 / 4 `pole`
and sqrt(F K) `scale`.

That difference loses a time value below the rounding of F, which in float32 is worth quoting. There
the integral is of phi less the transform of a lognormal law with the same phi(-i / 2), and Black's
formula supplies the rest (Andersen and Piterbarg's control variate).

The constants steer the widths of the panels, and are empirical. tests/methods/fourier checks the
result against Merton's series, published values and the trapezoid rule.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprice._runtime.reverse import ReverseMode
from jaxprice.contracts import Vanilla
from jaxprice.market import Market
from jaxprice.methods._shared.black import black
from jaxprice.methods._shared.withholding import FIRST_ORDER, SECOND_ORDER, withheld_beyond
from jaxprice.models import AbstractModel
from jaxprice.numerics import filon
from jaxprice.numerics.tangents import constant_in

TOLERANCE = 1e-9
# A model's parameters alone stay in forward mode. The dates reach `constant_in`.
REVERSE_MODE = ReverseMode(least_inputs=12, forward_only=frozenset({"maturity", "dates"}))

# A panel's width is at most this many times its distance from the integrand's pole at i/2.
_WIDEST = 2.0
# A transform can fade and then revive, as when all jumps have one size. Below this, it is gone.
_LOG_OF_NOTHING = -300.0
# This much extra standard deviation makes every transform fade, even that of a certain outcome.
_BLUR, _BLUR_IN_FLOAT32 = 1e-9, 1e-5
# The tolerance grows e-fold with this many panels, so that a transform that never fades still ends.
_PATIENCE = 150
_MOST_PANELS = 4000
# The running estimate ignores all cancellation, and exceeds the true error tenfold or more.
_LARGEST_ERROR = 5e-4
# The same for the density that gamma is, and for its slope, as a share of their size. Against
# Merton's series the true error under this limit was a thousandth of it, and a tenth in float32.
_LARGEST_DENSITY_ERROR = 1.0


class _Progress(NamedTuple):
    """The integral from 0 to `start`.

    Its twin `in_model` has no derivative in the moneyness, and `density` lacks the pole. The errors
    of the density and of its slope are on the first axis of `density_errors`.
    """

    panels: Array
    start: Array
    reach: Array
    done: Array
    error: Array
    integral: Array
    in_model: Array
    density: Array
    density_errors: Array


def european_price(
    option: Vanilla, market: Market, model: AbstractModel, tolerance: float = TOLERANCE
) -> Array:
    """The (M, B) prices of a tile, exercised only at maturity, and NaN where the integral fails.

    Cash dividends only lower the forward, which is not the price under a dropping spot.
    """
    maturity = option.maturity
    value = forward_value(
        option.kind, market.forward(maturity), option.strike, maturity, model, tolerance
    )
    return market.discount(maturity) * value


def forward_value(
    kind: Array,
    forward: Array,
    strike: Array,
    time: Array,
    model: AbstractModel,
    tolerance: float = TOLERANCE,
) -> Array:
    """Undiscounted values on (M, B) forwards and strikes, with one transform per time in (B,)."""
    return value_and_gamma(kind, forward, strike, time, model, tolerance)[0]


def value_and_gamma(
    kind: Array, forward: Array, strike: Array, time: Array, model: AbstractModel, tolerance: float
) -> tuple[Array, Array]:
    """`forward_value`, and its second derivative in the forward as a constant."""
    precision = float(jnp.finfo(time.dtype).eps)
    moneyness = jnp.log(jnp.maximum(forward / strike, 1e-30))
    scale = strike * jnp.exp(moneyness / 2)
    side = jnp.where(moneyness > 0, -1.0, 1.0)
    most = jnp.where(moneyness > 0, strike, forward)
    variance, control, rounding = None, most, 4 * precision
    if precision > TOLERANCE:
        exponent = model.log_characteristic(jnp.full(time.shape, -0.5j), time)
        variance = lax.stop_gradient(jnp.maximum(-8 * exponent.real, 0.0) + _BLUR_IN_FLOAT32**2)
        control = black(side, jnp.maximum(forward, 1e-30 * strike), strike, jnp.sqrt(variance))
        rounding *= jnp.minimum(4 * jnp.sqrt(variance), 1.0)
    found = _integrate(
        jnp.atleast_2d(moneyness), time, model, max(tolerance, 2 * precision), variance
    )
    time_value = control - scale * found.integral
    time_value -= lax.stop_gradient(jnp.maximum(time_value - most, 0.0))
    # A time value lost in the error has noise for a gamma, and so gets no theta either. It may
    # still grow with a parameter, such as a jump rate of 0.
    nothing = constant_in(time, scale * (lax.stop_gradient(found.in_model) - found.in_model))
    is_noise = time_value < scale * jnp.maximum(tolerance / 10, rounding)
    value = jnp.where(is_noise, nothing, time_value)
    value += jnp.where(kind == side, 0.0, kind * (forward - strike))
    gamma = lax.stop_gradient(jnp.where(is_noise, 0.0, scale * found.density / forward / forward))
    value = jnp.where(found.done & (found.error < _LARGEST_ERROR), value, jnp.nan)
    for orders, is_resolved in zip((FIRST_ORDER, SECOND_ORDER), _is_resolved(found), strict=True):
        inputs = forward, strike, time, model
        value = withheld_beyond(orders, value, inputs, ~is_noise & ~is_resolved)
    return value, gamma


def _is_resolved(found: _Progress) -> tuple[Array, Array]:
    """Whether the density is known, and whether its slope is: not so for a law on a lattice."""
    density, errors = lax.stop_gradient((found.density, found.density_errors))
    size = jnp.abs(density) + 0.1
    allowed = _LARGEST_DENSITY_ERROR * size
    return errors[0] < allowed, errors[1] < allowed * (1 + size)


def _integrate(
    moneyness: Array, time: Array, model: AbstractModel, tolerance: float, variance: Array | None
) -> _Progress:
    """E[min(spot, strike)] / sqrt(forward x strike), by Filon panels of adaptive width.

    With a `variance`, it is less the same under the lognormal law. The panels depend on the
    transform alone, so no strike affects another.
    """
    precision = float(jnp.finfo(time.dtype).eps)
    blur = max(tolerance, _BLUR if variance is None else _BLUR_IN_FLOAT32)
    allowed = 30 * tolerance

    def add_panel(state: _Progress) -> _Progress:
        half = state.reach * (state.start + 0.5) / 2
        centre = state.start + half
        offsets = half * filon.NODES[:, None]
        u = centre + offsets
        pole = u * u + 0.25
        exponent = model.log_characteristic(u - 0.5j, time) - blur**2 * pole / 2
        fixed = lax.stop_gradient(exponent)
        # The transform's own steady rotation joins the strike's, which Filon's rule takes exactly.
        rotation_rate = (fixed.imag[-1] - fixed.imag[0]) / (offsets[-1] - offsets[0])
        transform = jnp.exp(exponent - 1j * rotation_rate * offsets)
        integrand = transform
        if variance is not None:
            integrand = _exp_difference(exponent, -variance * pole / 2)
            integrand *= jnp.exp(-1j * rotation_rate * offsets)
        terms = filon.coefficients((integrand / pole).T)

        # The error is judged without the pole's decay, as gamma sees it.
        tail = jnp.abs(lax.stop_gradient(terms[:, -2:])).max(axis=-1)
        height = fixed.real.max(axis=0)
        rounding = 30 * precision * jnp.exp(height) * (1 + jnp.abs(fixed[-1]))
        excess = tail * pole[0] / (allowed * jnp.exp(state.panels / _PATIENCE) + rounding)
        accepted = ~state.done & (excess <= 1)
        counts = accepted & (height > math.log(tolerance / 100))

        def contributions() -> tuple[Array, Array, Array]:
            bessel = filon.spherical_bessel((moneyness + rotation_rate).T * half[:, None])
            phase = moneyness.T * centre[:, None]
            rotation = jnp.stack([jnp.cos(phase), -jnp.sin(phase)], axis=1)

            def weighted(terms: Array, bessel: Array, rotation: Array) -> Array:
                parts = jnp.stack([terms.real, terms.imag], axis=1)
                sums = jnp.einsum("bpn,bmn->bpm", parts, bessel, precision=lax.Precision.HIGHEST)
                sums = sums * rotation
                return jnp.where(counts, (sums[:, 0] + sums[:, 1]).T * half / math.pi, 0.0)

            weights = lax.stop_gradient((bessel, rotation))
            density = weighted(filon.coefficients(lax.stop_gradient(transform).T), *weights)
            return weighted(terms, bessel, rotation), weighted(terms, *weights), density

        integral, in_model, density = lax.cond(counts.any(), contributions, lambda: (zeros,) * 3)
        # Against a fast oscillation, only the misfit near a panel's ends counts.
        span = jnp.minimum(half, filon.NODES.size / jnp.abs(moneyness + rotation_rate))
        misfit = lax.stop_gradient(jnp.where(counts, tail * pole[0] * span, 0.0))
        growth = jnp.clip(0.85 * excess ** (-1 / 12), 0.2, 2.0)
        widest = jnp.where(height > math.log(tolerance), _WIDEST, 2 * _WIDEST)
        broken = jnp.isnan(excess) & ~state.done & ~(height < _LOG_OF_NOTHING)
        return _Progress(
            panels=state.panels + 1,
            start=jnp.where(accepted, centre + half, state.start),
            reach=jnp.minimum(state.reach * growth, widest),
            done=state.done | broken | (height < _LOG_OF_NOTHING),
            error=state.error + jnp.where(broken, jnp.inf, jnp.where(accepted, tail * half, 0.0)),
            integral=state.integral + integral,
            in_model=state.in_model + in_model,
            density=state.density + density,
            density_errors=state.density_errors + jnp.stack([misfit, misfit * centre]),
        )

    zero = jnp.zeros(time.shape, time.dtype)
    zeros = jnp.zeros(jnp.broadcast_shapes(moneyness.shape, time.shape), time.dtype)
    sums = zeros, zeros, zeros, jnp.stack([zeros, zeros])
    first = _Progress(jnp.zeros((), time.dtype), zero, zero + 1.4, zero > 0, zero, *sums)
    return lax.while_loop(lambda s: ~s.done.all() & (s.panels < _MOST_PANELS), add_panel, first)


def _exp_difference(a: Array, b: Array) -> Array:
    """exp(a) - exp(b), also where both are next to 1."""
    return jnp.where(b > -1, jnp.expm1(a) - jnp.expm1(b), jnp.exp(a) - jnp.exp(b))
