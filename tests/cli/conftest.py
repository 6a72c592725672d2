import dataclasses
import io
import shlex

import numpy as np
import pandas as pd
import pytest

import jaxprice as jp
from jaxprice.cli import main, runtime


@dataclasses.dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def table(self):
        assert self.code == 0, self.err
        return pd.read_csv(io.StringIO(self.out))

    @property
    def refusal(self):
        """The one message of a command that met a user's mistake."""
        assert (self.code, self.out) == (2, ""), self.err
        assert self.err.count("Error") == 1, self.err
        return self.err[self.err.index("Error") :]


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """Run a command in this process and in an empty folder, with the tests' own JAX settings."""
    monkeypatch.setattr(runtime, "start_jax", lambda **_: None)
    monkeypatch.setenv("JAXPRICE_DEBUG", "1")
    monkeypatch.chdir(tmp_path)

    def command(line, *more):
        code = main([*shlex.split(line), *map(str, more)])
        return Outcome(code, *capsys.readouterr())

    return command


@pytest.fixture
def made_up_chain():
    """European quotes two cents wide, at a spot of 100 and a rate of 4%."""

    def make(vol=0.3, strikes=(90, 95, 100, 105, 110), days=(73, 146), **labels):
        rows = pd.MultiIndex.from_product(
            [days, strikes, ["call", "put"]], names=["days", "strike", "type"]
        ).to_frame(index=False)
        option = jp.European(
            rows["type"].to_numpy(), rows["strike"].to_numpy(), rows["days"].to_numpy() / 365
        )
        mid = np.asarray(jp.price(option, jp.Market(100.0, 0.04), jp.BlackScholes(vol)))
        expiry = pd.Timestamp("2024-03-05") + pd.to_timedelta(rows.pop("days"), "D")
        labels = {"underlying": "XYZ", "quote_date": "2024-03-05", "spot": 100.0} | labels
        return rows.assign(
            **labels, exercise="european", expiry=expiry, bid=mid - 0.01, ask=mid + 0.01
        )

    return make
