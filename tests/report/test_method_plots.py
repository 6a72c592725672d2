import jax.numpy as jnp
import numpy as np
import pytest

import jaxprice as jp
from jaxprice import report

PUT, MARKET, MODEL = jp.American("put", 100.0, 1.0), jp.Market(100.0, 0.05), jp.BlackScholes(0.2)


def test_the_plain_tree_converges_at_first_order():
    methods = [jp.Binomial(smooth=False), jp.JuZhong()]
    table = report.convergence(PUT, MARKET, MODEL, methods, steps=[20, 80])
    assert table.attrs["reference"] == pytest.approx(6.090371, abs=2e-6)
    (line,) = report.plot_error_against_steps(table).axes[0].lines
    assert line.get_label() == "binomial(smooth=False)"
    assert list(line.get_xdata()) == [20, 80]
    assert np.divide(*line.get_ydata()) == pytest.approx(4, rel=0.15)
    assert len(report.plot_error_against_time(table).axes[0].lines) == 2


def test_comparisons_take_one_option_and_say_what_a_plot_lacks():
    with pytest.raises(jp.InputError, match="one option"):
        report.compare_methods(jp.American("put", [90.0, 100.0], 1.0), MARKET, MODEL)
    table = report.compare_methods(PUT, MARKET, MODEL, {"JZ": jp.JuZhong()}, reference=6.0)
    assert table["error"][0] == table["price"][0] - 6.0
    with pytest.raises(jp.InputError, match="no column steps"):
        report.plot_error_against_steps(table)


def test_both_boundaries_are_drawn_where_there_are_two():
    figure = report.plot_boundaries(
        PUT, jp.Market(100.0, -0.01, -0.02), MODEL, [jp.IntegralEquation()]
    )
    lower, upper, _ = figure.axes[0].lines
    assert (lower.get_ydata()[-1], upper.get_ydata()[-1]) == pytest.approx((50.0, 100.0))


def test_exercise_times_part_early_exercise_from_expiry():
    times, shares = jnp.array([0.0, 0.5, 0.5, 1.0]), jnp.array([0.0, 0.1, 0.15, 0.3])
    solution = jp.Solution(jnp.ones(()), jnp.zeros((), int), None, None, None, times, shares)
    (axes,) = report.plot_exercise_times(solution).axes
    assert [bar.get_height() for bar in axes.patches] == pytest.approx([0.0, 0.25])
    assert axes.get_title("left") == "25.0% exercised early, 30.0% at expiry, 45.0% never"
    with pytest.raises(jp.UnsupportedError, match="MonteCarlo"):
        report.plot_exercise_times(jp.Solution(solution.value, solution.status))
