"""Derivatives of a fit in the quotes and the market, by the implicit function theorem.

At a minimum the gradient F = J^T rho' of the loss is zero, and it stays so as an input y moves:

    dx/dy = -H^-1 dF/dy,
    H     = J^T diag(rho'') J + sum_i rho'_i d^2 f_i / dx^2,
    dF/dy = J^T d(rho')/dy    + sum_i rho'_i d^2 f_i / dx dy,

in the symbols of `defect_correction.py`. The inverse is over the directions that no bound blocks.
The first term of each is autodiff. The second, which vanishes for a perfect fit, is a central
difference in x of autodiff first derivatives.
"""

from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxprice._runtime.compiling import Static, compiled
from jaxprice._runtime.mapping import as_own_job
from jaxprice.calibration.flat_quotes import FlatQuotes, flattened, on_host
from jaxprice.calibration.losses import Loss, in_quoted_units
from jaxprice.calibration.minimising import Ending, true_values
from jaxprice.calibration.space import ParameterSpace
from jaxprice.calibration.surrogates import is_exact
from jaxprice.contracts import European
from jaxprice.errors import InputError
from jaxprice.fields import as_float, batch_shape
from jaxprice.implied import implied_vol
from jaxprice.market import Market
from jaxprice.methods._shared.withholding import Direction, moving
from jaxprice.numerics.namespaces import namespace
from jaxprice.pricing import price
from jaxprice.quotes import Quotes

# Over a shorter step in the coordinates, the change in a grid's slopes is mostly noise. The slopes
# of a European price are smooth.
_STEP, _SMOOTH_STEP = 2e-2, 1e-4


class Solved(NamedTuple):
    """A finished fit, with the values of its inputs."""

    flat: FlatQuotes
    space: ParameterSpace
    ending: Ending
    loss: Static[str]


class _Response(NamedTuple):
    """x and the points a step up and a step down in each coordinate; J at x; and H^-1."""

    points: Any
    jacobian: Any
    inverse: Any


def is_traced(tree: Any) -> bool:
    """Whether a JAX transformation is tracing any array of `tree`."""
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))


def parameters_and_loss(quotes: Quotes, market: Market, solved: Solved) -> tuple[Array, Array]:
    """The fitted parameters and the loss, as functions of the inputs with true first derivatives.

    `solved` holds these same quotes, flattened. Both are NaN if the fit failed.
    """
    return _fitted((quotes, market), solved)


@jax.custom_jvp
def _fitted(inputs: tuple[Quotes, Market], solved: Solved) -> tuple[Array, Array]:
    flat, space, ending, name = solved if is_traced(solved) else on_host(solved)
    xp = namespace(ending.x)
    cost = ending.loss(name.value, flat)(ending.values).cost.sum()
    found = space.parameters(ending.x), in_quoted_units(name.value, cost, ending.level)
    parameters, loss = (xp.where(ending.is_fitted, x, xp.nan).astype(ending.x.dtype) for x in found)
    return as_float(parameters), as_float(loss)


def _fitted_rule(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    inputs, solved = _first_order_only(primals[0]), primals[1]
    if is_traced(solved):
        response = as_own_job(_compiled_response, solved)
    else:
        # The programs that the fit has compiled then serve again.
        with jax.core.eval_context():
            response = _response(on_host(solved))
    moves = moving(jax.tree.leaves(tangents[0], is_leaf=lambda t: isinstance(t, SymbolicZero)))
    return _fitted(inputs, solved), _changes(inputs, moves, solved, response)


_fitted.defjvp(_fitted_rule, symbolic_zeros=True)


@jax.custom_jvp
def _first_order_only(inputs: Any) -> Any:
    return inputs


@_first_order_only.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise InputError("A fit has first derivatives only.")


def _response(solved: Solved) -> _Response:
    flat, space, ending, name = solved
    xp, x, flat = namespace(ending.x), ending.x, flat.only(ending.is_fitted)
    is_smooth = isinstance(flat.quotes.option, European) and is_exact(
        flat, space.model(x), in_vols=False
    )
    step = max(_SMOOTH_STEP, np.finfo(x.dtype).eps ** (1 / 3)) if is_smooth else _STEP
    moves = np.vstack([np.zeros(x.size), step * np.eye(x.size), -step * np.eye(x.size)])
    points = xp.clip(x + moves, *space.feasible[:2]).astype(x.dtype)

    def jacobian_at(point: Any) -> Any:
        return true_values(flat, space, point, ending.level, name.value == "vol", True)[2]

    jacobians = (
        np.stack(list(map(jacobian_at, points))) if xp is np else lax.map(jacobian_at, points)
    )
    return _with_inverse(solved, points, jacobians)


_compiled_response = compiled(_response)


@compiled
def _with_inverse(solved: Solved, points: Array, jacobians: Array) -> _Response:
    flat, space, ending, name = solved
    flat = flat.only(ending.is_fitted)
    jacobians = jnp.where(jnp.isfinite(jacobians).all(axis=0), jacobians, ending.jacobian)
    jacobians = jnp.where(flat.used[:, None], jacobians, 0.0)
    loss, jacobian = ending.loss(name.value, flat), jacobians[0]
    ones = jnp.ones_like(ending.values)
    slope, curvature = jax.jvp(lambda values: loss(values).slope, (ending.values,), (ones,))
    hessian = jnp.matmul(curvature * jacobian.T, jacobian, precision="highest")
    hessian += _differences((slope[:, None] * jacobians).sum(axis=1), points)
    inverse = space.inverse_within_bounds(ending.x, (hessian + hessian.T) / 2)
    return _Response(points, jacobian, jnp.where(ending.is_fitted, inverse, 0.0))


@compiled
def _changes(
    inputs: tuple[Quotes, Market], moves: Direction, solved: Solved, response: _Response
) -> tuple[Array, Array]:
    """The changes in the parameters and in the loss. Those of a failed fit are 0."""
    (flat, space, ending, name), (points, jacobian, inverse) = solved, response
    fields, structure = jax.tree.flatten(inputs)
    flat, in_vols = flat.only(ending.is_fitted), name.value == "vol"
    quote_moves, market_moves = jax.tree.unflatten(structure, moves)
    moves_prices = bool(jax.tree.leaves((quote_moves.option, market_moves)))

    def change_of(values: Array) -> Array:
        """Zeros with the derivatives of the `values` that count, in flat order."""
        values = values.reshape(-1, flat.used.size)
        return jnp.where(flat.used & jnp.isfinite(values), values - lax.stop_gradient(values), 0.0)

    def conditions(moved: Direction) -> tuple[Array, Array]:
        """F, and the loss."""
        pairs = zip(fields, moved, strict=True)
        quotes, market = jax.tree.unflatten(structure, [x if y is None else y for x, y in pairs])
        contracts, shape = (quotes.option, market), batch_shape((quotes, market))
        values, quoted_vol = jnp.zeros((len(points), flat.used.size)), flat.quoted_vol
        if moves_prices:
            parameters = space.parameters(points).reshape(len(points), *[1] * len(shape), -1)
            prices = price(*contracts, space.model(parameters), flat.method, key=flat.key)
            prices = jnp.broadcast_to(prices, (len(points), *shape))
            values = implied_vol(prices, *contracts).vol if in_vols else prices / ending.level
            values = change_of(values)
        if in_vols:
            mid = jnp.broadcast_to(quotes.mid, shape)
            quoted_vol += change_of(implied_vol(mid, *contracts).vol)[0]
        flat_quotes = flattened(quotes, market, jnp)[0]
        loss = Loss.of(name.value, flat_quotes, quoted_vol, flat.used, ending.level)
        terms = loss._replace(width=ending.width)(ending.values + values[0])
        gradient = (terms.slope[:, None] * jacobian).sum(axis=0)
        gradient += _differences((lax.stop_gradient(terms.slope) * values).sum(axis=1), points)
        return gradient, in_quoted_units(name.value, terms.cost.sum(), ending.level)

    start = [None if t is None else x for x, t in zip(fields, moves, strict=True)]
    gradient, loss = jax.jvp(conditions, (start,), (moves,))[1]
    change = -jnp.nan_to_num(space.slopes(ending.x)) * (inverse * gradient).sum(axis=1)
    return jnp.where(ending.is_fitted, change, 0.0), jnp.where(ending.is_fitted, loss, 0.0)


def _differences(values: Array, points: Array) -> Array:
    """Central differences in each coordinate, from `values` at the points of a `_Response`."""
    up, down = jnp.split(values[1:], 2)
    spans = jnp.diagonal(jnp.subtract(*jnp.split(points[1:], 2)))
    return ((up - down).T / jnp.where(spans > 0, spans, 1.0)).T
