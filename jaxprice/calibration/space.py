"""The parameters that a fit may move, their bounds, and the coordinates that it moves them in."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxprice.numerics.namespaces import namespace

# Keeps rounding from reaching an open end of a parameter's range, or breaking Feller's condition.
MARGIN = 1e-6
_FELLER_PARAMETERS = 3


class FeasibleSet(NamedTuple):
    """Where a search may go: low <= x <= high, and normal . x <= limit."""

    low: Any
    high: Any
    normal: Any
    limit: float

    def nearest(self, x: Any) -> Any:
        """A point of the set near `x`."""
        xp = namespace(x, self.low)
        x = xp.clip(x, self.low, self.high)
        for _ in range(_FELLER_PARAMETERS):
            movable = self.movable(x)
            share = self.excess(x) / xp.maximum((movable * self.normal).sum(), 1e-12)
            x = xp.clip(x - share * movable, self.low, self.high)
        return x

    def movable(self, x: Any) -> Any:
        """The normal, in the coordinates that their bounds leave free to move back along it."""
        return self.normal * namespace(x).where(self.normal > 0, x > self.low, x < self.high)

    def excess(self, x: Any) -> Any:
        """How far `x` lies beyond the limit."""
        return namespace(x, self.normal).maximum((x * self.normal).sum() - self.limit, 0.0)


class ParameterSpace(eqx.Module):
    """A model's parameters as coordinates in which a step of 1 is large for each.

    A positive parameter p whose bounds span decades, or that enters an imposed Feller condition,
    has the coordinate x = log p. Any other has x = p / w, where w is the width of its
    `start_range`. A fixed parameter has equal bounds, so that constraints change no shape.

    Attributes:
        structure: The model's pytree structure.
        names: Its parameters.
        bounds: Their lower and upper bounds, on the first axis.
        start_range: Where their start points lie, laid out like `bounds`.
        is_log: Which of them are fitted as logarithms.
        normal: The weights of the logarithms in the Feller condition; zeros if it is not imposed.
    """

    structure: Any = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    bounds: Any
    start_range: Any
    is_log: Any
    normal: Any

    @property
    def is_free(self) -> Any:
        return self.bounds[0] < self.bounds[1]

    @property
    def feasible(self) -> FeasibleSet:
        low, high = self.coordinates(self.bounds)
        return FeasibleSet(low, high, self.normal, math.log(2) - MARGIN)

    @property
    def ends_at_zero(self) -> Any:
        """Which coordinates stop at 0, where a volatility has no slope to bring it back."""
        return (self.bounds[0] == 0) & self.is_free

    def coordinates(self, values: Any) -> Any:
        """The coordinates of values of the parameters."""
        xp = namespace(values, self.bounds)
        return xp.where(self.is_log, xp.log(xp.maximum(values, 1e-30)), values / self._unit)

    def parameters(self, x: Any) -> Any:
        """The parameters at the coordinates `x`."""
        xp = namespace(x, self.bounds)
        values = xp.where(self.is_log, xp.exp(xp.minimum(x, 80)), x * self._unit)
        return xp.clip(values, self.bounds[0], self.bounds[1])

    def slopes(self, x: Any) -> Any:
        """The derivative of each parameter in its coordinate, and 0 for one that is fixed."""
        xp = namespace(x, self.bounds)
        return self.is_free * xp.where(self.is_log, self.parameters(x), self._unit)

    def in_coordinates(self, jacobian: Any, x: Any) -> Any:
        """A Jacobian in the parameters at `x`, as one in the coordinates."""
        return namespace(jacobian, x).where(self.is_free, jacobian, 0.0) * self.slopes(x)

    def model(self, parameters: Any) -> Any:
        """The model with these parameters, which are on the last axis."""
        columns = [parameters[..., index] for index in range(len(self.names))]
        return jax.tree.unflatten(self.structure, columns)

    def start(self, index: Any) -> Any:
        """One of a sequence of points that spread evenly, the first in the centre (Roberts).

        In d dimensions, point n is (1/2 + n / ratio^j) mod 1 for j = 1..d, where `ratio` solves
        ratio^(d+1) = ratio + 1.
        """
        xp, dimensions = namespace(index, self.bounds), np.arange(len(self.names) + 1)
        ratios = np.full(dimensions.size, 2.0)
        for _ in range(30):
            ratios = (1 + ratios) ** (1 / (dimensions + 1))
        # Taking every seventh point keeps the first few from lining up.
        steps = 7 / xp.asarray(ratios)[self.is_free.sum()] ** xp.cumsum(self.is_free)
        low, high = self.coordinates(self.start_range)
        return low + (0.5 + index * steps) % 1 * (high - low)

    def at_bounds(self, x: Any) -> Any:
        """-1 for each free coordinate on its lower bound, +1 on its upper one, and otherwise 0."""
        low, high = self.feasible[:2]
        xp = namespace(x, low)
        slack = xp.minimum(xp.where(self.ends_at_zero, 0.011, MARGIN), (high - low) / 10)
        return self.is_free * (1 * (x >= high - MARGIN) - 1 * (x <= low + slack))

    def on_feller(self, x: Any) -> Any:
        """Whether the Feller condition binds."""
        return (x * self.normal).sum(axis=-1) > self.feasible.limit - 2 * MARGIN

    def inverse_within_bounds(self, x: Any, matrix: Any) -> Any:
        """The inverse of a loss's curvature, over the directions that no bound blocks at `x`."""
        xp = namespace(x, matrix, self.bounds)
        is_open = self.is_free & (self.at_bounds(x) == 0)
        normal = self.on_feller(x) * is_open * self.normal
        projector = xp.diag(is_open) - xp.outer(normal, normal) / xp.maximum(normal @ normal, 1.0)
        with jax.default_matmul_precision("highest"):
            matrix = projector @ matrix @ projector
            scale = abs(matrix).max() + 1e-30
            sizes, axes = xp.linalg.eigh(matrix / scale + xp.eye(x.size) - projector)
            axes = projector @ axes
            return axes / xp.maximum(abs(sizes), 4 * xp.finfo(sizes.dtype).eps) @ axes.T / scale

    @property
    def _unit(self) -> Any:
        width = self.start_range[1] - self.start_range[0]
        return namespace(width).where(width > 0, width, 1.0)
