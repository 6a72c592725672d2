import base64
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxprice as jp
from jaxprice import report

TESTS = Path(__file__).parents[1]
FAULTS, PAYER = TESTS / "data" / "faults", TESTS / "carry" / "dividend_payer.csv"
DIVIDENDS = PAYER.with_name("dividend_payer_dividends.csv")
GREEKS = ["value", "delta", "gamma", "theta", "vega", "rho"]
# European options compile least, and the reading, the sums and the grid are the same for both.
BOOK = """\
Symbol,Quantity,Mark,IV
AAA,100,50,
AAA240419C55,-2,0.44,
AAA240621P45,3,,
BBB,-10,200,
BBB240315C200,1,,25%
BBB240419C100,1,90,
CCC240419C100,1,2,
AAA240216C50,1,1,
Cash,1000,,
"""
TERMS = {"date": "2024-03-12", "rate": 0.05, "exercise": "european"}


def risk(text, *chains, **options):
    return jp.risk(io.StringIO(text), chains, on_note=lambda _: None, **options)


def quantlib_price(row, rate, spot=0.0, vol=0.0, days=0):
    ql = pytest.importorskip("QuantLib")
    today, basis = ql.Date(12, 3, 2024) + days, ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(row.spot + spot)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, rate, basis)),
        ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(today, ql.NullCalendar(), row.iv + vol, basis)
        ),
    )
    expiry = ql.Date(row.expiry.day, row.expiry.month, row.expiry.year)
    payoff = ql.PlainVanillaPayoff(getattr(ql.Option, row.type.title()), row.strike)
    if row.exercise == "american" and row.type == "put" and rate > 0:
        option = ql.VanillaOption(payoff, ql.AmericanExercise(today, expiry))
        scheme = ql.QdFpAmericanEngine.highPrecisionScheme()
        option.setPricingEngine(ql.QdFpAmericanEngine(process, scheme))
    else:
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(expiry))
        option.setPricingEngine(ql.AnalyticEuropeanEngine(process))
    return option.NPV()


def quantlib_greeks(row, rate):
    """A position's value, and its Greeks by central differences."""
    size = row.quantity * row.multiplier
    if row.type == "stock":
        return [size * row.spot, size, 0, 0, 0, 0]

    def at(rate=rate, **moves):
        return size * quantlib_price(row, rate, **moves)

    step = 1e-3 * row.spot
    return [
        at(),
        (at(spot=step) - at(spot=-step)) / (2 * step),
        (at(spot=step) - 2 * at() + at(spot=-step)) / step**2,
        (at(days=1) - at(days=-1)) * 365 / 2,
        (at(vol=1e-3) - at(vol=-1e-3)) / 2e-3,
        (at(rate + 1e-4) - at(rate - 1e-4)) / 2e-4 if rate else (at() - at(-1e-6)) / 1e-6,
    ]


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0.0, 0.05])
@pytest.mark.parametrize(
    ("name", "options", "count", "spots"),
    [
        ("tastytrade", {"vol": "30%"}, 10, {100}),
        ("thinkorswim", {}, 6, {25, 80, 5000}),
        ("fidelity", {"date": "2024-03-12"}, 8, {50, 100, 200, 20}),
    ],
)
def test_three_brokers_agree_with_quantlib(name, options, count, spots, rate):
    found = jp.risk(FAULTS / f"positions_{name}.csv", rate=rate, **options)
    table = found.positions
    held = table[table["type"] != "stock"]
    assert (len(held), set(held["spot"]), str(found.date)) == (count, spots, "2024-03-12")
    if rate == 0:
        np.testing.assert_allclose(held["iv"], 0.3, atol=2e-4)
    expected = np.array([quantlib_greeks(row, rate) for row in table.itertuples()])
    np.testing.assert_allclose(table["value"], expected[:, 0], atol=0.01)
    # With no interest, an American put's rho has a kink.
    for column, greek in enumerate(GREEKS[: 6 if rate else 5]):
        scale = np.abs(expected[:, column]).sum()
        np.testing.assert_allclose(table[greek], expected[:, column], rtol=3e-3, atol=1e-5 * scale)
        assert found.total[greek][0] == pytest.approx(expected[:, column].sum(), abs=5e-4 * scale)


@pytest.fixture(scope="module")
def mixed():
    return risk(
        BOOK, vol={"AAA": 0.4}, spot_moves="-10%,-5%,0,5%,10%", vol_moves=[-0.35, 0, 0.1], **TERMS
    )


def test_each_volatility_names_its_source(mixed):
    table = mixed.positions
    assert table["vol_source"].tolist() == ["", "mark", "vol", "", "column", "", "", "", ""]
    assert table["iv"][[2, 4]].tolist() == [0.4, 0.25]
    assert table["value"][1] == pytest.approx(-88.0)
    valued = table[(table["status"] == "ok") & (table["type"] != "cash")]
    expected = [quantlib_greeks(row, 0.05) for row in valued.itertuples()]
    np.testing.assert_allclose(valued["value"], np.array(expected)[:, 0], rtol=1e-10)
    np.testing.assert_allclose(valued[GREEKS], expected, rtol=0.02)


def test_every_total_counts_what_it_leaves_out(mixed):
    table = mixed.positions
    assert table["status"][5:8].tolist() == ["below_bound", "missing_spot", "expired"]
    assert table[GREEKS][5:8].isna().all(axis=None)
    parts = mixed.by_underlying.set_index("underlying")
    counts = {"AAA": [3, 1], "BBB": [2, 1], "CCC": [0, 1], "cash": [1, 0]}
    assert parts[["positions", "left_out"]].T.to_dict("list") == counts
    assert np.isnan(parts["value"]["CCC"])
    for by in ("underlying", "expiry", "account", "total"):
        sums = mixed.to_frame(by)
        np.testing.assert_allclose(sums[GREEKS].sum(), table[GREEKS].sum())
        assert sums[["positions", "left_out"]].sum().tolist() == [6, 3]
    assert set(mixed.scenarios["left_out"]) == {3}
    assert sum("The totals leave out 1 position" in note for note in mixed.notes) == 3


def test_scenarios_are_prices(mixed):
    rows = mixed.to_frame("position", scenarios=True)
    base = mixed.positions.set_index("line").loc[rows["line"]].reset_index()
    chosen = (base["status"] == "ok") & base["strike"].notna()
    moved, held = rows[chosen], base[chosen]
    days_left = (held["expiry"] - pd.Timestamp("2024-03-12")).dt.days - moved["days"]
    option = jp.European(held["type"].to_numpy(), held["strike"], days_left.clip(lower=0) / 365)
    market = jp.Market(held["spot"] * (1 + moved["spot_move"]), 0.05)
    model = jp.BlackScholes((held["iv"] + moved["vol_move"]).clip(lower=0.01))
    np.testing.assert_allclose(moved["price"], jp.price(option, market, model), atol=1e-12)
    assert (days_left < 0).any()

    shares = rows[rows["type"] == "stock"]
    worth = shares["underlying"].map({"AAA": 5000, "BBB": -2000})
    np.testing.assert_allclose(shares["pnl"], worth * shares["spot_move"], atol=1e-9)
    assert (rows["pnl"][rows["type"] == "cash"] == 0).all()
    sums = rows.groupby(["spot_move", "vol_move", "days"])[["value", "pnl"]].sum()
    np.testing.assert_allclose(mixed.scenarios[["value", "pnl"]], sums, atol=1e-9)
    still = mixed.scenarios.query("days == 0 and vol_move == 0 and spot_move == 0")
    assert still["pnl"].item() == pytest.approx(0, abs=1e-9)


def test_a_scenario_with_no_price_leaves_its_position_out():
    found = risk(BOOK, vol=0.4, **TERMS)
    whole = found.scenarios
    rows, prices = found._prices[0]
    found._prices[0] = rows, np.where(np.arange(prices.size).reshape(prices.shape), prices, np.nan)
    assert (found.scenarios["left_out"] - whole["left_out"]).tolist() == [1] + [0] * 134
    np.testing.assert_allclose(found.scenarios[["value", "pnl"]][1:], whole[["value", "pnl"]][1:])
    parts = found.to_frame("position", scenarios=True)
    assert (parts["status"] == "not_converged").sum() == 1
    assert found.scenarios["pnl"][0] == pytest.approx(parts["pnl"][::135].sum())


def test_positions_may_be_read_first_and_edited(mixed):
    table = jp.read_positions(io.StringIO(BOOK), exercise="european")
    table = table[table["underlying"] == "AAA"].assign(quantity=lambda x: 2 * x["quantity"])
    found = jp.risk(table, date="2024-03-12", rate=0.05, vol=0.4, on_note=lambda _: None)
    np.testing.assert_allclose(found.total[GREEKS], 2 * mixed.by_underlying[GREEKS][:1])


def test_an_option_on_a_future_holds_it_still():
    text = "Instrument,Qty,Mark,Multiplier\n/ESM4,-1,5200,50\n1/50 19 APR 24 5200 CALL,2,100,"
    future, call = risk(text, **TERMS).positions.itertuples()
    assert (future.value, future.delta, call.value) == (0, -50, pytest.approx(10_000))
    assert call.rho == pytest.approx(-call.value * 38 / 365)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"date": None}, "no date to count their expiries from. Give date="),
        ({"spot": 50}, "One spot cannot serve AAA, BBB, CCC"),
        ({"spot": {"ZZZ": 50}}, "spot= names 'ZZZ'"),
        ({"vol": 30}, "would mean 3000%"),
        ({"dividends": "0.1:1"}, "do not say whose"),
        ({"spot_moves": [-10, 10]}, "Write -10% or -0.1"),
        ({"days": -1}, "cannot be negative"),
        ({"strike": 5}, "strike= is no keyword"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jp.InputError, match=message):
        risk(BOOK, **TERMS | options)


def test_the_report_is_one_page_with_text_as_text():
    text = BOOK + "<script>alert(1)</script>,1,5,\n$x^2$,1,5,\n"
    found = risk(text, vol=0.4, days=[0], **TERMS)
    page = report.risk_report(found)
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert f"{found.total['value'][0]:,.2f}" in page
    assert "2 left out of every total" in page
    sources = re.findall(r'(?:src|href)="([^#"][^"]*)"', page)
    assert [base64.b64decode(x.partition(",")[2])[1:4] for x in sources] == [b"", b"PNG", b"PNG"]
    drawn = report.plot_scenarios(found).axes[0].images[0].get_array()
    np.testing.assert_array_equal(drawn.T.ravel(), found.scenarios["pnl"])


@pytest.mark.slow
def test_a_chain_gives_the_volatilities_and_the_market():
    quotes = pd.read_csv(PAYER)
    near = quotes[quotes["strike"].between(90, 110) & (quotes["expiry"] > "2024-02")][::9]
    book = near[["underlying", "type", "strike", "expiry"]].assign(quantity=-1, mark=50.0)
    found = jp.risk(book, PAYER, rate=0.05, dividends=DIVIDENDS, days=[0, 30], vol_moves=0)
    table = found.positions
    assert (set(table["vol_source"]), set(table["spot"])) == ({"chain"}, {100.0})
    np.testing.assert_allclose(table["iv"], near["iv"], atol=3e-3)
    assert table["price"].between(near["bid"].to_numpy(), near["ask"].to_numpy()).all()

    # A month on, the first dividend has gone, and the rest are nearer.
    later = found.to_frame("position", scenarios=True).query("days == 30 and spot_move == 0.1")
    option = jp.American(later["type"].to_numpy(), later["strike"], later["maturity"])
    market = jp.Market(110.0, 0.05, dividends=jp.read_dividends(DIVIDENDS, "2024-02-01"))
    expected = jp.price(option, market, jp.BlackScholes(table["iv"]))
    np.testing.assert_allclose(later["price"], expected, atol=0.01)


@pytest.mark.slow
def test_short_options_that_will_be_exercised_are_flagged():
    text = """\
Symbol,Quantity,Price
XYZ,100,100
XYZ240216C80,-1,
XYZ240216C80,1,
XYZ240216C99,-1,
XYZ240112C80,-1,
XYZ241220C80,-1,
XYZ240216P130,-1,
ABC,0,100
ABC240216C80,-1,
ABC240216P130,-1,
"""
    dividends = pd.read_csv(DIVIDENDS).assign(ticker="XYZ")
    found = risk(text, date="2024-01-02", rate=0.05, vol=0.25, dividends=dividends)
    # A put's holder waits for the dividend, and a long-dated call has more time value than it.
    assert found.positions["line"][found.positions["early_exercise"]].tolist() == [3, 11]
    assert any("exercised before the next dividend: 3." in note for note in found.notes)


@pytest.mark.slow
def test_a_mark_with_no_time_value_is_flagged_though_it_has_no_volatility():
    text = "Symbol,Quantity,Price\nXYZ,0,100\nXYZ240216P130,-1,29.95"
    (row,) = risk(text, date="2024-01-02", rate=0.05).positions.itertuples()
    assert (row.status, row.early_exercise) == ("below_bound", True)


def test_a_rolled_curve_keeps_its_forward_rates():
    from jaxprice.carry.curves import HostCurve
    from jaxprice.workflows.positions.markets import rolled

    market = jp.Market(1.0, jp.Curve([0.01, 0.25, 1.0], [0.02, 0.05, 0.03]))
    times = np.array([0.05, 0.5, 0.9, 3.0])
    before, after = (HostCurve.of(x.rate) for x in (market, rolled(market, 0.1)))
    np.testing.assert_allclose(after(times), before(times + 0.1) - before(np.array(0.1)))


def test_a_chain_that_is_read_keeps_its_market():
    quotes = pd.DataFrame({"type": ["call"], "strike": 100, "mid": 8.0, "maturity": 1.0})
    chain = jp.read_chain(quotes, underlying="XYZ", spot=101.0, rate=0.02, dividends="none")
    found = risk("Symbol,Quantity\nXYZ,10", chain, rate=0.05)
    assert found.total["value"].item() == 1010
    assert any("keeps its own rate" in note for note in found.notes)
