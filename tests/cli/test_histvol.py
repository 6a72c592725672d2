import numpy as np
import pandas as pd
import pytest

CLOSES = 100 * np.exp(np.cumsum(np.random.default_rng(0).normal(0, 0.02, 40)))


@pytest.fixture(autouse=True)
def history(run):
    dates = pd.bdate_range("2024-01-01", periods=len(CLOSES))
    pd.DataFrame({"Date": dates, "Close": CLOSES}).to_csv("prices.csv", index=False)


def test_the_window_ends_at_the_last_close_on_or_before_the_date(run):
    row = run("histvol prices.csv --window 10 --date 28/01/2024").table.iloc[0]
    assert row[["date", "window"]].tolist() == ["2024-01-26", 10]
    assert row["vol"] == pytest.approx(np.diff(np.log(CLOSES[9:20])).std(ddof=1) * np.sqrt(252))


def test_each_estimator_gets_a_row(run):
    table = run("histvol prices.csv --estimator close-to-close --estimator EWMA --decay 0.9").table
    assert table["estimator"].tolist() == ["close_to_close", "ewma"]
    variance = np.average(np.diff(np.log(CLOSES)) ** 2, weights=0.9 ** np.arange(38, -1, -1))
    assert table["vol"][1] == pytest.approx(np.sqrt(252 * variance))


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--window 100", "there are 40"),
        ("--date 1999-01-01", "the prices run from 2024-01-01"),
        ("--date someday", "--date"),
        ("--decay 0.9", "only for --estimator ewma"),
        ("--estimator parkinson", "high"),
    ],
)
def test_a_mistake_gets_one_message(run, flags, words):
    assert words in run(f"histvol prices.csv {flags}").refusal
