"""The manual and the examples are run, and what they state is compared with the package."""

import ast
import collections
import importlib
import inspect
import itertools
import re
import runpy
import sys
from decimal import Decimal
from pathlib import Path

import pytest

import jaxprice as jp
from jaxprice.dispatch import METHODS
from tests.reference import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")
# These pages compile for seconds.
COSTLY_PAGES = {"calibration", "files", "index", "monte-carlo", "plots", "surface"}
# What each example must print. The cluster example runs in test_sharding.py.
EXAMPLES = {
    "book_greeks": r"The whole book:\nprice +-?\d",
    "calibrate_250_days": r"250 of 250 days converged.\nLargest error in volatility: 0\.00",
    "calibrate_aapl": r"inside the spread: [789]\d%",
    "chain_vols": r"ok +(9\d|10\d)",
    "delta_hedge": r"Hedged daily: profit [+-]0\.0\d+, standard deviation 0\.",
    "kou_model": r"Fit of kou: ok",
    "train_with_optax": r"Largest error in volatility: 0\.00",
}


def misstated(code):
    """Run code. Of the figures in comments after its prints, return those that the print belies."""
    printed = collections.defaultdict(str)

    def record(*values, **_):
        printed[inspect.currentframe().f_back.f_lineno] += " ".join(map(str, values)) + "\n"

    Path("page.py").write_text(code)
    runpy.run_path("page.py", {"print": record}, "__main__")
    lines, wrong = code.splitlines(), []
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "print":
            comment = lines[node.end_lineno - 1].partition("  # ")[2]
            # A comment that starts with a word explains, and states no figure.
            stated = [] if comment[:1].isalpha() else NUMBER.findall(comment)
            found = NUMBER.findall(printed[node.lineno])
            if stated and (len(found) != len(stated) or not all(map(rounds_to, found, stated))):
                wrong.append((comment, printed[node.lineno].strip()))
    return wrong


def rounds_to(found, stated):
    return Decimal(found).quantize(Decimal(stated)) == Decimal(stated)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(x, id=x.stem, marks=[pytest.mark.slow] * (x.stem in COSTLY_PAGES))
        for x in PAGES
        if BLOCK.search(x.read_text())
    ],
)
def test_code_blocks_run_and_print_what_they_state(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert misstated("\n".join(BLOCK.findall(page.read_text()))) == []


def test_a_figure_is_held_to_its_own_print(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert misstated("print(1.234)  # 1.23\nprint(\n 70, 1.26e-5\n)  # 70, 1.3e-5") == []
    assert misstated("print(1.5)  # 2.5\nprint(2.5)  # 1.5") == [("2.5", "1.5"), ("1.5", "2.5")]
    assert misstated("print(71)  # 70\nprint(1.5, 2.5)  # 2.5") == [
        ("70", "71"),
        ("2.5", "1.5 2.5"),
    ]
    assert misstated("if False:\n    print(1.5)  # 1.5") == [("1.5", "")]


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_examples(name, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert re.search(EXAMPLES[name], capsys.readouterr().out)


def test_every_example_is_run():
    assert {path.stem for path in (ROOT / "examples").glob("*.py")} == {*EXAMPLES, "cluster"}


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"::: (jaxprice[\w.]+)", (ROOT / "docs/reference.md").read_text())
    expected = [f"jaxprice.{name}" for name in jp.__all__]
    for module in ("data", "calibration", "workflows", "report"):
        public = importlib.import_module(f"jaxprice.{module}")
        names = [x for x in public.__all__ if x not in jp.__all__ and callable(getattr(public, x))]
        expected += [f"jaxprice.{module}.{name}" for name in names]
    assert sorted(listed) == sorted(expected)


OPTIONS = {
    "European": jp.European("put", 1.0, 1.0),
    "Bermudan": jp.Bermudan("put", 1.0, [0.5, 1.0]),
    "American": jp.American("put", 1.0, 1.0),
    "geometric Asian": jp.Asian("put", 1.0, [0.5, 1.0], "geometric"),
    "arithmetic Asian": jp.Asian("put", 1.0, [0.5, 1.0]),
}
MARKETS = {
    "flat": jp.Market(1.0, 0.05, 0.01),
    "curves": jp.Market(1.0, jp.Curve([1.0], [0.05])),
    "proportional": jp.Market(1.0, dividends=jp.ProportionalDividends([0.3], [0.01])),
    "cash": jp.Market(1.0, dividends=jp.CashDividends([0.3], [0.01])),
    "CIR": jp.Market(1.0, jp.CIR(0.03, 1.0, 0.03, 0.1)),
}
MODELS = {
    "Black–Scholes": [jp.BlackScholes(0.2)],
    "Lévy": [jp.Merton(0.2, 1.0, -0.1, 0.1), jp.FMLS(0.1, 1.5)],
    "Heston, Bates": [jp.Heston(0.04, 1, 0.04, 1, 0), jp.Bates(0.04, 1, 0.04, 1, 0, 1, -0.1, 0.1)],
}


def test_the_table_of_methods_is_true():
    text = (ROOT / "docs/methods/index.md").read_text()
    rows = [line.split("|")[1:5] for line in text.splitlines() if line.startswith("| [`")]

    def named(cell, names):
        return [name for name in names if name in cell or cell.strip() == "all"]

    stated = {
        (re.search(r"`(\w+)`", method)[1], *combination)
        for method, options, markets, models in rows
        for combination in itertools.product(
            named(options, OPTIONS), named(markets, MARKETS), named(models, MODELS)
        )
    }
    for option, market, family in itertools.product(OPTIONS, MARKETS, MODELS):
        expected = {x.__name__ for x in METHODS if (x.__name__, option, market, family) in stated}
        for model in MODELS[family]:
            found = jp.applicable_methods(OPTIONS[option], MARKETS[market], model)
            assert {type(x).__name__ for x in found} == expected, (option, market, family)
