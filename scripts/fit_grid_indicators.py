"""The weights of the two-factor grid's error indicators, in `two_factor/error_indicators.py`.

Each set solves a linear programme, as for a classifier with a hinge loss. The weighted terms should
pass 1 wherever a grid's measured error is too large, and stay under 1 for contracts that need no
finer grid, or that should keep their price. Solving the samples takes about a quarter of an hour.
"""

import argparse
import pickle
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import optimize, sparse

from jaxprice.methods.finite_difference.two_factor import error_indicators, refinement
from scripts import grid_samples
from scripts.grid_samples import Sample, compared

TOLERANCE = 2e-4
# The reference keeps about a quarter of the fine grid's error.
_BEYOND_REFERENCE = 1.3


def solved_samples() -> list[Sample]:
    return [
        grid_samples.sample(grid_samples.contract(name, index), not (variant.brief or variant.mild))
        for name, variant in grid_samples.VARIANTS.items()
        for index in range(variant.size)
    ]


def hinge_fit(
    above: pd.DataFrame, floor: Any, miss: Any, below: pd.DataFrame, alarm: Any, slope: pd.Series
) -> pd.Series:
    """The weights w >= 0 of least cost, where each row of a table holds one case's terms.

    A row of `above` costs `miss` for each unit that its sum lacks of `floor`, and a row of `below`
    costs `alarm` for each unit over 0.9. `slope` w is added, so that no weight is needlessly large.
    """
    rows = np.vstack([-above, below])
    bounds = np.concatenate([-np.broadcast_to(floor, len(above)), np.full(len(below), 0.9)])
    costs = [slope, np.broadcast_to(miss, len(above)), np.broadcast_to(alarm, len(below))]
    matrix = sparse.hstack([sparse.csr_array(rows), -sparse.eye_array(len(rows))])
    weights = optimize.linprog(np.concatenate(costs), matrix, bounds).x[: slope.size]
    return pd.Series(weights, slope.index)


def fit_difficulty(samples: list[Sample]) -> pd.Series:
    """The fine grid should have taken over where the ordinary one is off by 1.75e-4."""
    terms_of = jax.jit(lambda *inputs: error_indicators.difficulty_terms(inputs[0].kind, *inputs))

    def table(tiles: list[Any]) -> pd.DataFrame:
        return pd.DataFrame([jax.tree.map(np.ndarray.item, _host(terms_of(*x))) for x in tiles])

    rare = [grid_samples.sample(strip) for strip in grid_samples.rare_contracts()]
    # Each stands for ten like it.
    samples = samples + 10 * rare
    terms, errors = table([x.inputs for x in samples]), np.array([*map(_ordinary_error, samples)])
    is_hard = errors > TOLERANCE / 2
    floor = np.minimum(errors[is_hard] / 1.4e-4, 1.25)
    slope = terms[errors < TOLERANCE / 3].clip(upper=50).mean() / 20
    return hinge_fit(terms[is_hard], floor, 0.6, table(grid_samples.usual_contracts()), 0.15, slope)


def fit_doubt(samples: list[Sample]) -> pd.Series:
    """A price should be withheld where the fine grid is off by nine tenths of the tolerance."""
    wrong, miss, right = [], [], []
    for sample in samples:
        if sample.reference is None:
            continue
        terms, errors = _signs(sample), _fine_errors(sample)
        is_wrong = errors > 0.9 * TOLERANCE
        # Such an error is a reference that has itself gone unstable.
        if is_wrong.any() and errors.max() < 100 * TOLERANCE:
            wrong.append(terms[is_wrong])
            miss.append(np.full(is_wrong.sum(), 4 / np.sqrt(is_wrong.sum())))
        elif not is_wrong.any():
            right.append(terms[::6])
    fits = [_quoted(grid_samples.sample(strip)) for strip in grid_samples.real_fits()]
    # The margin stands for the curves that the fits had, and for fits like them.
    kept = [pd.concat(right), pd.concat(fits).mul(1.2)]
    alarm = np.repeat([0.005, 0.3], [len(x) for x in kept])
    # In units of the tolerance the programme is well scaled.
    above, below = pd.concat(wrong) / TOLERANCE, pd.concat(kept) / TOLERANCE
    return hinge_fit(above, 1.1, np.concatenate(miss), below, alarm, below.mean() / 10) / TOLERANCE


def _ordinary_error(sample: Sample) -> float:
    """The largest, but for spots that the dividends would use up: no grid size mends those."""
    option, market, _ = sample.inputs
    cash = market.dividend_schedule(option.maturity).cash.sum() if market.has_cash_dividends else 0
    is_left = sample.fine.nodes[:, 0, 0, 0] > 1.5 * float(cash) / option.strike.item()
    return np.asarray(compared(option, sample.ordinary, sample.fine))[0, is_left].max()


def _fine_errors(sample: Sample) -> np.ndarray:
    """The largest error near each of the fine grid's nodes."""
    assert sample.reference is not None
    gaps = np.asarray(compared(sample.inputs[0], sample.fine, sample.reference))[0]
    fine, finest = (np.log(x.nodes[:, 0, 0, 0]) for x in (sample.fine, sample.reference))
    errors = np.zeros(fine.size)
    np.maximum.at(errors, abs(finest[:, None] - fine).argmin(1), _BEYOND_REFERENCE * gaps)
    return errors


_signs_of_error = jax.jit(refinement.signs_of_error)


def _signs(sample: Sample) -> pd.DataFrame:
    """A row of terms for each of the fine grid's nodes."""
    terms = _host(_signs_of_error(sample.ordinary, sample.fine, sample.inputs))
    count = len(sample.fine.nodes)
    return pd.DataFrame({name: np.broadcast_to(x.ravel(), count) for name, x in terms.items()})


def _quoted(sample: Sample) -> pd.DataFrame:
    """`_signs` at the spots that a chain has."""
    return _signs(sample).loc[abs(np.log(sample.fine.nodes.ravel())) < 1.5]


def _host(terms: dict[str, jax.Array]) -> dict[str, np.ndarray]:
    return {name: np.asarray(x) for name, x in terms.items()}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m scripts.fit_grid_indicators")
    parser.add_argument("--keep", type=Path, help="a file of your own for the solved samples")
    keep = parser.parse_args().keep
    jax.config.update("jax_enable_x64", True)
    if keep and keep.exists():
        samples = pickle.loads(keep.read_bytes())
    else:
        samples = solved_samples()
        if keep:
            keep.write_bytes(pickle.dumps(samples))
    for name, fit in (("DIFFICULTY_WEIGHTS", fit_difficulty), ("DOUBT_WEIGHTS", fit_doubt)):
        print(name, "=", {term: float(f"{x:.3g}") for term, x in fit(samples).items()})


if __name__ == "__main__":
    main()
