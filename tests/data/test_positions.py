import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxprice as jp
from jaxprice.data.cells import numbers
from tests.data.statements import STATEMENTS, WITH_CASH

FAULTS = Path(__file__).with_name("faults")
APRIL_5, APRIL_19 = pd.Timestamp("2024-04-05"), pd.Timestamp("2024-04-19")


def read(text, **options):
    return jp.read_positions(io.StringIO(text), **options)


def notes_of(table):
    return "\n".join(table.attrs["notes"])


def assert_is_the_book(table, cash=False):
    assert (table["status"] == "ok").all(), table.to_string()
    assert table["quantity"][table["type"] == "cash"].tolist() == [1000.0] * cash
    rows = table[table["type"] != "cash"].sort_values("type")
    assert rows["type"].tolist() == ["call", "put", "stock"]
    assert rows["underlying"].nunique() == 1
    assert rows["underlying"].iloc[0] == "XYZ"
    assert rows["expiry"].tolist()[:2] == [APRIL_19, APRIL_5]
    expected = [
        [55, -2, 100, 0.44, 50, 38 / 365],
        [47.5, 3, 100, 0.6, 50, 24 / 365],
        [np.nan, 100, 1, 50, 50, np.nan],
    ]
    found = rows[["strike", "quantity", "multiplier", "mark", "spot", "maturity"]]
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize("name", STATEMENTS)
def test_every_layout_gives_the_same_book(name):
    assert_is_the_book(read(STATEMENTS[name]), name in WITH_CASH)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "name", ["thinkorswim_positions", "company_names", "sides_in_the_quantity"]
)
def test_the_patterns_hold_on_the_path_of_a_long_file(name, monkeypatch):
    monkeypatch.setattr(numbers, "_few", lambda _: None)
    assert_is_the_book(read(STATEMENTS[name]), name in WITH_CASH)


def test_a_workbook_has_a_sheet_for_each_kind(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as writer:
        stock = pd.DataFrame({"Ticker": ["XYZ"], "Shares": [100], "Price": [50]})
        stock.to_excel(writer, sheet_name="Stocks", index=False)
        options = {"Underlying": "XYZ", "C/P": ["C", "P"], "Strike": [55, 47.5]}
        options |= {"Expiry": [APRIL_19, APRIL_5], "Qty": [-2, 3], "Mid": [0.44, 0.6]}
        pd.DataFrame(options).to_excel(writer, sheet_name="Options", index=False)
    assert_is_the_book(jp.read_positions(tmp_path / "book.xlsx", date="2024-03-12"))


def test_its_own_table_reads_back():
    assert_is_the_book(read(read(STATEMENTS["schwab"]).to_csv(index=False)), cash=True)


DESCRIPTIONS = [
    "XYZ 19 APR 24 55 CALL",
    "XYZ 100 19 APR 24 55 CALL",
    "XYZ 100 (Weeklys) 19 APR 24 55 CALL",
    "XYZ 100 APR 24 55 CALL",
    "XYZ April 19, 2024 $55.00 Call",
    "XYZ Apr 19th 2024 55 calls",
    "XYZ 55C 4/19/24",
    "XYZ 55 Call Apr 19 '24",
    "XYZ 2024-04-19 Call 55",
    "Call XYZ 55.00 EXP 04-19-24",
    "CALL 100 XYZ 04/19/24 @55",
    "Apr 19 2024 55 Call XYZ",
    "19APR24 XYZ 55 C",
    "C XYZ 20240419 55",
    "Long XYZ Apr 19 2024 55 Call",
    "XYZ Apr 19 55 Call",
    "XYZ Apr 2024 55 Call",
    "XYZ Apr'24 55 C",
    "XYZ 19 Apr 55 C",
    "xyz 4/19 55c",
    "Buy 1 XYZ Apr 19 2024 55 Call",
    "100 XYZ 19 APR 24 55 CALL",
    "OPT XYZ 20240419 55 C",
    "XYZ19Apr24C55.00",
    "XYZ20240419C55",
    "XYZ---240419C00055000",
    ".XYZ240419C55",
    "O:XYZ240419C00055000",
]


def test_descriptions_in_any_order():
    table = jp.read_positions(pd.DataFrame({"name": DESCRIPTIONS, "qty": 1}), date="2024-03-12")
    found = table.set_index("symbol")[["underlying", "type", "strike", "expiry", "multiplier"]]
    assert found.T.to_dict("list") == {x: ["XYZ", "call", 55, APRIL_19, 100] for x in DESCRIPTIONS}


def test_the_weeks_of_a_month():
    table = jp.read_positions(FAULTS / "positions_thinkorswim.csv")
    assert table["underlying"].tolist() == ["AAA", "AAA", "BBB", "BBB", "SPX", "SPX"]
    assert table["strike"].tolist() == [25, 24, 80, 76, 5000, 4800]
    assert table["expiry"].tolist() == [APRIL_19] * 2 + [APRIL_5] * 4
    assert table["exercise"].tolist() == ["american"] * 4 + ["european"] * 2


def test_what_cannot_be_valued_keeps_its_row():
    table = read("""\
Symbol,Description,Side,Quantity,Price,Strike
XYZ240419C55,,Buy,two,0.44,
XYZ240419C55,,Buy,,0.44,
XYZ240419C55,,Buy,-1,0.44,
XYZ240419C55,,Buy,1,0.44,60
XYZ1240419C55,,Buy,1,0.44,
XYZ240419C55/60,XYZ vertical,Buy,1,0.30,
XYZ 55 Call,,Buy,1,0.44,
912828YK0,US TREASURY 1.375% 10/15/2027,Buy,5000,98.5,
/ESM4,,Buy,1,5200,
XYZ,,Buy,1,000,50,7
CASH,PATHWARD FINANCIAL,Buy,10,48.5,
QYLD,NASDAQ 100 COVERED CALL ETF,Buy,10,17.5,
SH,SHORT S&P 500 FUND,Buy,10,12,
""")
    assert table["status"].tolist() == [
        *["invalid_quantity"] * 3,
        *("symbol_mismatch", "adjusted", "invalid_contract", "invalid_expiry", "unsupported"),
        *("missing_multiplier", "invalid_row", "ok", "ok", "ok"),
    ]
    assert table[["type", "quantity"]][-3:].to_numpy().tolist() == [["stock", 10]] * 3


def test_multipliers():
    table = read("""\
Symbol,Quantity,Price,Value,Multiplier
XYZ7240419C55,1,,,
XYZ240419C55,2,2.50,50.00,
XYZ1240419C55,1,2.50,375,150
XYZ240419C55,1,2.50,262.50,
NIFTY28OCT25C25000,75,120,9000,
""")
    assert table["multiplier"].tolist() == [10, 10, 150, 100, 1]
    assert (table["status"] == "ok").all()
    assert "have a multiplier of 10: 3" in notes_of(table)
    assert read("Symbol,Qty\nXYZ240419C55,1", multiplier=50)["multiplier"].tolist() == [50]


def test_a_price_per_contract_is_divided():
    table = read("Symbol,Qty,Mark,Net Liq\nXYZ240419C55,-2,44.00,-88\nXYZ240419P50,1,190.00,190")
    assert table[["multiplier", "mark"]].to_numpy().tolist() == [[100, 0.44], [100, 1.9]]
    assert "Warning: The options' prices are per contract" in notes_of(table)


def test_a_negative_value_is_a_short_position():
    table = read("Symbol,Qty,Price,Value\nXYZ240419C55,2,0.44,(88.00)\nXYZ,100,50,5000")
    assert table["quantity"].tolist() == [-2, 100]
    assert "Warning: No quantity is negative" in notes_of(table)


def test_spellings_of_a_ticker_share_a_spot():
    table = read(
        "Symbol,Qty,Price\nBRK.B,10,400\nBRKB240419C410,1,5\n$SPX,0,5000\nSPXW240419P4900,1,9"
    )
    assert table["underlying"].tolist() == ["BRK.B", "BRK.B", "SPX"]
    assert table["spot"].tolist() == [400, 400, 5000]


def test_several_days_need_a_choice():
    text = "As of,Symbol,Qty\n2024-03-11,XYZ,100\n2024-03-12,XYZ,150"
    with pytest.raises(jp.InputError, match=r"2024-03-11, 2024-03-12\. Choose one with date="):
        read(text)
    assert read(text, date="2024-03-12")["quantity"].tolist() == [150]


def test_the_day_of_a_trade_is_not_today():
    table = read("Date,Symbol,Qty\n2024-01-05,XYZ240419C55,1\n2024-02-06,XYZ240419C60,1")
    assert table["date"].isna().all()


def test_a_date_that_reads_both_ways_is_refused():
    text = "Symbol,Qty\nXYZ 04/10/2024 55.00 C,1"
    with pytest.raises(jp.InputError, match=r"on line 2 is ambiguous.*dayfirst="):
        read(text, date="2024-03-12")
    assert read(text, dayfirst=False)["expiry"].tolist() == [pd.Timestamp("2024-04-10")]


def test_columns_can_be_named():
    text = "What,N,Px\nXYZ240419C55,-2,0.44"
    with pytest.raises(jp.InputError, match=r"The columns are: What, N, Px.*'quantity'"):
        read(text)
    table = read(text, columns={"symbol": "What", "quantity": "N", "mark": "Px"})
    assert table[["strike", "quantity", "mark"]].to_numpy().tolist() == [[55, -2, 0.44]]
    with pytest.raises(jp.InputError, match="There is no column 'M'"):
        read(text, columns={"quantity": "M"})


@pytest.mark.parametrize(
    ("text", "message"),
    [("", "empty"), ("Symbol,Qty\n", "no rows"), ("Strike,Bid,Ask\n50,1,2", "with a quantity")],
)
def test_refusals(text, message):
    with pytest.raises(jp.InputError, match=message):
        read(text)


def test_a_heading_that_is_no_ticker_ends_the_one_above():
    table = read(
        "Instrument,Qty,Mark\nAAA,100,25\nCalls,,\n100 19 APR 24 25 CALL,1,1\n"
        "Some Company,,\n100 19 APR 24 25 CALL,1,1"
    )
    assert table["underlying"].tolist() == ["AAA", "AAA", "Some Company"]
    assert table["spot"].isna().tolist() == [False, False, True]


def test_a_ticker_beside_a_name():
    table = read(
        "Holding,Qty,Price\nApple Inc (AAPL),1,170\nMSFT - Microsoft,1,400\nXYZ Corp,1,50\n"
        "AAPL\xa0\xa0240419C00170000,1,5\nMSFT240419C400,1,9\nXYZ240419C55,1,1"
    )
    assert table["underlying"].tolist() == ["AAPL", "MSFT", "XYZ"] * 2
    assert table["spot"].tolist() == [170, 400, 50] * 2


def test_the_days_left_outweigh_a_title():
    table = read("Made 2023-10-02\nSymbol,Qty,DTE\nXYZ240419C55,1,38")
    assert table["date"].tolist() == [pd.Timestamp("2024-03-12")]
    assert "Warning: The file's date is 2024-03-12" in notes_of(table)


def test_marks_in_coins():
    table = read("instrument_name,size,mark_price,index_price\nBTC-29MAR24-70000-C,-1.5,0.05,68000")
    assert table[["multiplier", "mark"]].to_numpy().tolist() == [[1, 3400]]
