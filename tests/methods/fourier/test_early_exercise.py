"""Early exercise and cash dividends under Levy models."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxprice as jp
from tests.methods.fourier.cases import CASES, KINDS, SPOTS, STRIKE, Case, merton, recorded
from tests.reference import table

RECORDED = recorded()
SCALE = np.maximum(SPOTS, STRIKE)
# Without its second solve the method compiles in half the time.
SINGLE = jp.Fourier(refinement=1)


def price(case, spots=SPOTS, method=None):
    return np.asarray(jp.price(case.option, case.market(spots), case.model, method))


def price_of_row(row, model, method=None):
    """A row of a table, in the shape that the cases have compiled."""
    parameters = (model, *(getattr(row, field.name) for field in dataclasses.fields(model)))
    case = Case(parameters, row.maturity, row.rate, float(row.dividend_yield))
    values = price(case, np.full(SPOTS.size, row.spot * STRIKE / row.strike), method)
    return values[int(row.type == "put"), 0] * row.strike / STRIKE


@pytest.mark.parametrize("name", CASES)
def test_hard_cases(name):
    case = CASES[name]
    found = price(case)
    np.testing.assert_array_less(abs(found - RECORDED[name]) / SCALE, 5e-5)
    assert (found >= 0).all()
    if case.style is jp.American:
        assert (found >= KINDS * (SPOTS - STRIKE)).all()


def test_the_record_is_the_oracle_s():
    name = "bermudan, curves"
    np.testing.assert_allclose(CASES[name].independent_value(), RECORDED[name], atol=1e-5, rtol=0)


def test_reference_table():
    models = {"merton": jp.Merton, "fmls": jp.FMLS}
    rows = table("american_levy")
    errors = [price_of_row(row, models[row.model]) for row in rows.itertuples()] - rows["value"]
    assert np.sqrt(np.mean(errors**2)) < 1e-3
    assert abs(errors).max() < 3e-3


def test_published_merton_puts():
    fine = jp.Fourier(points=4096, steps=512, refinement=1)
    for row in table("published_merton_american").itertuples():
        assert price_of_row(row, jp.Merton, fine) == pytest.approx(row.value, abs=row.tolerance)
