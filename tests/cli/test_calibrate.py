import json
import sys
from pathlib import Path

import numpy as np
import pytest

FIT = "calibrate train.csv --model black_scholes"


@pytest.fixture(autouse=True)
def train(run, made_up_chain):
    made_up_chain().to_csv("train.csv", index=False)


def fitted(outcome):
    assert outcome.code == 0, outcome.err
    (fit,) = json.loads(outcome.out)["fits"]
    return fit


def test_json_has_the_parameters_and_both_scores(run, made_up_chain):
    made_up_chain(strikes=(91, 96, 101, 106, 111)).to_csv("test.csv", index=False)
    fit = fitted(run(f"{FIT} --test test.csv --json"))
    assert (fit["model"], fit["status"]) == ("black_scholes", "ok")
    assert fit["parameters"] == {"vol": pytest.approx(0.3, abs=1e-4)}
    for score in (fit["train"], fit["test"]):
        assert (score["count"], score["in_spread"]) == (20, 1.0)
        assert score["rmse_price"] < 1e-3
        assert score["rmse_vol"] < 1e-4


def test_the_test_file_informs_nothing(run, made_up_chain):
    quotes = made_up_chain(spot=104.0)
    quotes.loc[quotes["type"] == "call", ["bid", "ask"]] += 2.0
    quotes.drop(columns=["quote_date", "underlying"]).to_csv("test.csv", index=False)
    outcome = run(f"{FIT} --test test.csv --json")
    alone, tested = fitted(run(f"{FIT} --json")), fitted(outcome)
    assert tested.pop("test")["rmse_price"] == pytest.approx(np.sqrt(2), abs=1e-3)
    assert alone.pop("test") is None
    assert tested == alone
    assert "spot is 104" in outcome.err


def test_a_test_file_of_another_underlying_is_refused(run, made_up_chain):
    made_up_chain(underlying="ABC").to_csv("test.csv", index=False)
    assert "quotes 'ABC'" in run(f"{FIT} --test test.csv").refusal


def test_a_saved_fit_prices_and_starts_another(run):
    assert run(f"{FIT} --save fit.json").table["vol"][0] == pytest.approx(0.3, abs=1e-4)
    option = "price --fit fit.json --type call --strike 100 --maturity 0.4 --exercise european"
    assert run(option).table["price"][0] == pytest.approx(8.3183, abs=2e-3)
    assert run(f"{option} --spot 110").table["price"][0] == pytest.approx(14.9, abs=0.2)
    assert (
        fitted(run("calibrate train.csv --warm-start fit.json --json"))["model"] == "black_scholes"
    )
    assert (
        "cannot start heston"
        in run("calibrate train.csv --warm-start fit.json --model heston").refusal
    )


def test_each_expiry_gets_a_row(run, made_up_chain):
    made_up_chain(np.repeat([0.2, 0.4], 10)).to_csv("train.csv", index=False)
    table = run(f"{FIT} --per-expiry --save fit.json").table
    np.testing.assert_allclose(table[["maturity", "vol"]], [[0.2, 0.2], [0.4, 0.4]], atol=1e-3)
    Path("book.csv").write_text("type,exercise,strike,maturity\ncall,european,100,0.4\n")
    assert run("price book.csv --fit fit.json").table["price"][0] == pytest.approx(10.80, abs=0.01)


def test_bounds_and_the_selection_reach_the_fit(run):
    outcome = run(f"{FIT} --bounds vol=10%:25% --out-of-the-money --min-days 100 --json")
    fit = fitted(outcome)
    assert fit["parameters"]["vol"] == pytest.approx(0.25)
    assert fit["train"]["count"] == 5
    assert "bound" in outcome.err


def test_a_terminal_gets_scores_and_parameters_apart(run, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    lines = [line.split() for line in run(f"{FIT} --report fit.html").out.splitlines()]
    assert lines[0][:3] == ["model", "status", "train_count"]
    assert lines[-2] == ["parameter", "value", "std_error"]
    assert "<h1>XYZ" in Path("fit.html").read_text("utf-8")


def test_a_terminal_gets_a_progress_bar_and_the_data_stay_clean(run, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    outcome = run(f"{FIT} --json")
    assert "Fitting black_scholes" in outcome.err
    assert fitted(outcome)["status"] == "ok"


def test_models_come_out_in_the_order_given_and_one_failure_spoils_no_other(run, made_up_chain):
    made_up_chain().head(3).to_csv("train.csv", index=False)
    outcome = run(f"{FIT} --model heston --rate 4% --dividend-yield 0 --json")
    found = [(fit["model"], fit["status"]) for fit in json.loads(outcome.out)["fits"]]
    assert (outcome.code, found) == (2, [("black_scholes", "ok"), ("heston", "invalid_input")])


def test_too_few_quotes_give_no_parameters_and_save_nothing(run, made_up_chain):
    made_up_chain().head(3).to_csv("train.csv", index=False)
    outcome = run("calibrate train.csv --rate 4% --model heston --json --save fit.json")
    (fit,) = json.loads(outcome.out)["fits"]
    assert (outcome.code, fit["status"]) == (2, "invalid_input")
    assert set(fit["parameters"].values()) == {None}
    assert "Error: heston:" in outcome.err
    assert not Path("fit.json").exists()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--model sabr", "--model must be one of"),
        ("--loss squared", "--loss must be one of"),
        ("--fixed rho=0", "rho is not a parameter of black_scholes"),
        ("--fixed vol=30", "write 30% or 0.3"),
        ("--bounds vol=0.1", "LOW:HIGH"),
        ("--feller", "only for heston and bates"),
        ("--min-days 900", "leave no quote"),
        ("--report fit.pdf", ".html"),
        ("--save a.json -o a.json", "the same file"),
        ("--test nowhere.csv", "--test nowhere.csv"),
    ],
)
def test_a_mistake_gets_one_message(run, flags, words):
    assert words in run(f"{FIT} {flags}").refusal
