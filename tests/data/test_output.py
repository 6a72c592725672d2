import csv
import json
import os

import numpy as np
import pandas as pd
import pytest

from jaxprice.data import write_table, write_text
from jaxprice.errors import InputError

TEXTS = ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=1", " =1", "a\r=1", "-0.5", "XYZ"]


def test_text_never_becomes_a_formula(tmp_path, capsys):
    frame = pd.DataFrame({"=name": TEXTS, "delta": -0.5})
    write_table(frame, tmp_path / "out.csv")
    with open(tmp_path / "out.csv", newline="") as file:
        rows = list(csv.reader(file))
    assert [row[0] for row in rows] == [
        *("'" + text for text in ["=name", *TEXTS[:6]]),
        *("a\n=1", "-0.5", "XYZ"),
    ]
    assert {row[1] for row in rows[1:]} == {"-0.5"}
    write_table(frame)
    assert capsys.readouterr().out == (tmp_path / "out.csv").read_text()


def test_json_and_parquet_keep_values_exactly(tmp_path):
    frame = pd.DataFrame(
        {
            "name": ["=1", None],
            "iv": [0.1 + 0.2, np.nan],
            "day": pd.to_datetime(["2024-03-14", None]),
        }
    )
    write_table(frame, tmp_path / "out.json")
    write_table(frame, tmp_path / "out.parquet")
    assert json.loads((tmp_path / "out.json").read_text()) == [
        {"name": "=1", "iv": 0.1 + 0.2, "day": "2024-03-14"},
        {"name": None, "iv": None, "day": None},
    ]
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out.parquet"), frame)


def test_an_input_is_never_overwritten(tmp_path):
    source = tmp_path / "in.csv"
    source.write_text("kept")
    (tmp_path / "soft.csv").symlink_to(source)
    os.link(source, tmp_path / "hard.csv")
    for name in ("in.csv", "soft.csv", "hard.csv", f"../{tmp_path.name}/in.csv"):
        with pytest.raises(InputError, match="overwrite an input"):
            write_text("new", tmp_path / name, inputs=[None, "0.05", source])
    assert source.read_text() == "kept"


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    write_text("old", tmp_path / "out.txt")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(InputError, match="No space left"):
        write_text("new", tmp_path / "out.txt")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(("name", "cause"), [("a.xls", "must end in"), ("no/a.csv", "folder")])
def test_bad_paths(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        write_table(pd.DataFrame({"a": [1]}), tmp_path / name)
