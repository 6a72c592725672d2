from pathlib import Path

import pandas as pd
import pytest

import jaxprice as jp

FAULTS = Path(__file__).parents[1] / "data" / "faults"
TASTYTRADE = FAULTS / "positions_tastytrade.csv"
LINE = f"risk {TASTYTRADE} --vol 30% --rate 0 --exercise european"
COLUMNS = "underlying type strike expiry quantity multiplier spot iv value delta gamma theta vega"


def test_a_row_for_each_position(run):
    outcome = run(LINE)
    table = outcome.table
    assert list(table)[:16] == [*COLUMNS.split(), "rho", "status", "vol_source"]
    assert table["value"][4] == pytest.approx(-386.0, abs=0.05)
    assert (
        f"Total of 10 positions, with 0 left out: value {table['value'].sum():,.2f}" in outcome.err
    )


def test_sums_and_scenarios_are_the_librarys(run):
    found = jp.risk(TASTYTRADE, vol=0.3, rate=0, exercise="european", days=[0, 5])
    sums = run(f"{LINE} --by underlying").table
    pd.testing.assert_frame_equal(sums, found.by_underlying)
    scenarios = run(f"{LINE} --scenarios --days 0,5 --report risk.html").table
    pd.testing.assert_frame_equal(scenarios, found.scenarios)
    assert f"{scenarios['pnl'].min():,.2f}".replace("-", "−") in Path("risk.html").read_text(
        "utf-8"
    )


def test_a_ticker_stays_text(run):
    Path("book.csv").write_text("Symbol,Qty,Price\n=1+1,1,5\n../x,1,6\nX,1,7\n")
    table = run("risk book.csv --by underlying --spot =1+1=8").table
    assert table[["underlying", "value"]].to_numpy().tolist() == [
        ["'=1+1", 8],
        ["../x", 6],
        ["X", 7],
    ]


def test_mistakes(run):
    assert "Give --date" in run(f"risk {FAULTS / 'positions_fidelity.csv'}").refusal
    assert "need --scenarios" in run(f"{LINE} --days 3").refusal
    assert "--by must be one of" in run(f"{LINE} --by ticker").refusal
    outcome = run(f"risk {TASTYTRADE}")
    assert (outcome.code, outcome.out.count("missing_vol")) == (2, 10)
    assert "give --vol" in outcome.err
