"""Hard Levy contracts, each a strip of calls and puts. Run this module to record their values."""

import json
import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxprice as jp
from tests.methods.fourier import oracle

RECORD = Path(__file__).with_name("values.json")
KINDS = np.array([[1.0], [-1.0]])
STRIKE = 100.0
SPOTS = np.array([1.0, 30.0, 60.0, 80.0, 92.0, 100.0, 104.0, 120.0, 160.0, 400.0, 10_000.0])
HOUR, DAY = 1 / 8760, 1 / 365
MERTON = (jp.Merton, 0.2, 0.8, -0.15, 0.2)
FMLS = (jp.FMLS, 0.15, 1.6, 0.0)
KNOTS = (0.25, 0.5, 2.0)


class Case(NamedTuple):
    """A rate or a yield may be three zero rates, at `KNOTS`. Dividends are (time, size) pairs."""

    parameters: tuple = MERTON
    maturity: float = 1.0
    rate: Any = 0.05
    dividend_yield: Any = 0.02
    cash: tuple = ()
    fractions: tuple = ()
    style: type = jp.American

    @property
    def model(self):
        return self.parameters[0](*self.parameters[1:])

    @property
    def option(self):
        dates = self.maturity * np.arange(1, 5) / 4
        return self.style(KINDS, STRIKE, dates if self.style is jp.Bermudan else self.maturity)

    def market(self, spots=SPOTS):
        """With no dividends and flat rates, or else padded to one shape, which compiles once."""
        rates = (self.rate, self.dividend_yield)
        if not (self.cash or self.fractions or any(map(np.ndim, rates))):
            return jp.Market(spots, *rates)
        schedule = np.zeros((40, 2))
        pairs = self.cash + self.fractions
        schedule[: len(pairs)] = np.reshape(pairs, (-1, 2))
        dividends = (jp.CashDividends if self.cash else jp.ProportionalDividends)(*schedule.T)
        return jp.Market(spots, *(jp.Curve(KNOTS, np.zeros(3) + x) for x in rates), dividends)

    def independent_value(self, effort=1):
        market, maturity = self.market(), self.maturity
        spread = oracle.time_value(self.model, maturity, np.zeros(1))[0]
        carry = maturity * max(np.abs(self.rate).max(), np.abs(self.dividend_yield).max())
        grid = (5.5 + 12 * spread + carry, effort * 2 ** int(np.clip(9 - np.log2(spread), 14, 18)))
        if self.style is jp.American:
            steps = effort * int(np.clip(600 * np.sqrt(carry), 8, 900))
            return oracle.american(market, self.model, STRIKE, maturity, steps, *grid)
        dates = np.asarray(self.option.dates) if self.style is jp.Bermudan else [maturity]
        return oracle.bermudan(market, self.model, STRIKE, dates, False, *grid)


def merton(*parameters, **terms):
    return Case((jp.Merton, *parameters), **terms)


def fmls(*parameters, **terms):
    return Case((jp.FMLS, *parameters), **terms)


TERMS = {
    "ordinary": {},
    "no carry": {"rate": 0.0, "dividend_yield": 0.0},
    "rate equals yield": {"dividend_yield": 0.05},
    "yield far above rate": {"rate": 0.005, "dividend_yield": 0.1},
    "negative rate": {"rate": -0.02, "dividend_yield": 0.0},
    "two put boundaries": {"rate": -0.01, "dividend_yield": -0.06},
    "two call boundaries": {"rate": -0.06, "dividend_yield": -0.01},
    "an hour": {"maturity": HOUR},
    "a day": {"maturity": DAY},
    "five years": {"maturity": 5.0, "rate": 0.1},
    "thirty years": {"maturity": 30.0},
}
SCHEDULES = {
    "quarterly": ((0.1, 1.0), (0.35, 1.0), (0.6, 1.0), (0.85, 1.0)),
    "tomorrow": ((DAY, 3.0),),
    "the day before expiry": ((1 - DAY, 3.0),),
    "on expiry": ((1.0, 3.0),),
    "past and after expiry": ((0.0, 3.0), (1.5, 3.0)),
    "unsorted": ((0.75, 2.0), (0.25, 4.0), (0.5, 1.0), (0.25, 1.0)),
    "forty": tuple((x / 40 - 0.0125, 0.25) for x in range(1, 41)),
    "a quarter of the spot": ((0.5, 25.0),),
    "most of the spot": ((0.5, 90.0),),
}
RISING, FALLING = (-0.02, 0.01, 0.06), (0.08, 0.04, 0.0)

CASES = {
    **{f"merton, {name}": Case(MERTON, **terms) for name, terms in TERMS.items()},
    **{f"fmls, {name}": Case(FMLS, **terms) for name, terms in TERMS.items()},
    "no jumps": merton(0.2, 0.0, -0.15, 0.2),
    "many jumps": merton(0.1, 100.0, -0.02, 0.03),
    "many large jumps": merton(0.1, 20.0, -0.3, 0.3),
    "crashes": merton(0.15, 0.1, -2.0, 0.5),
    "rallies": merton(0.15, 0.5, 0.7, 0.3),
    "jumps of one size": merton(0.05, 2.0, -0.2, 0.0),
    "low volatility": merton(0.01, 0.8, -0.15, 0.2),
    "only jumps down": merton(0.0, 0.8, -0.15, 0.2),
    "only jumps up": merton(0.0, 0.8, 0.15, 0.1),
    "only jumps, a week": merton(0.0, 0.8, -0.15, 0.2, maturity=7 * DAY),
    "only jumps, ten years": merton(0.0, 0.8, -0.15, 0.2, maturity=10.0),
    "only jumps of one size": merton(0.0, 1.0, -0.2, 0.0),
    "volatility of 500%": merton(5.0, 0.8, -0.15, 0.2),
    "alpha of 2": fmls(0.15, 2.0, 0.0),
    "alpha of 1.1": fmls(0.15, 1.1, 0.0),
    "alpha of 1.1, with a diffusion": fmls(0.1, 1.1, 0.15),
    "alpha of 1.1, a week": fmls(0.15, 1.1, 0.0, maturity=7 * DAY),
    "alpha of 1.1, ten years": fmls(0.15, 1.1, 0.0, maturity=10.0),
    "small scale": fmls(0.01, 1.3, 0.0),
    "large scale": fmls(1.5, 1.4, 0.0),
    "rising rate": Case(rate=RISING, dividend_yield=FALLING),
    "falling rate": Case(rate=FALLING, dividend_yield=RISING, maturity=3.0),
    **{f"cash, {name}": Case(cash=pairs) for name, pairs in SCHEDULES.items()},
    **{
        f"proportional, {name}": Case(fractions=tuple((t, x / 100) for t, x in pairs))
        for name, pairs in SCHEDULES.items()
    },
    **{
        f"european, {name}": Case(FMLS, cash=pairs, style=jp.European)
        for name, pairs in SCHEDULES.items()
    },
    **{
        f"bermudan, {name}": Case(FMLS, cash=pairs, style=jp.Bermudan)
        for name, pairs in SCHEDULES.items()
    },
    "cash, curves": Case(rate=RISING, dividend_yield=FALLING, cash=SCHEDULES["quarterly"]),
    "cash, negative rate": Case(rate=-0.01, dividend_yield=-0.06, cash=SCHEDULES["quarterly"]),
    "cash, ten years": Case(maturity=10.0, cash=tuple((x / 4, 1.0) for x in range(1, 41))),
    "cash, a week": Case(maturity=7 * DAY, cash=((3 * DAY, 1.0),)),
    "cash, low volatility": merton(0.03, 0.8, -0.15, 0.2, cash=SCHEDULES["quarterly"]),
    "cash, high volatility": merton(1.5, 0.8, -0.15, 0.2, cash=SCHEDULES["quarterly"]),
    "bermudan, curves": Case(
        FMLS, rate=RISING, dividend_yield=FALLING, cash=((0.6, 1.0),), style=jp.Bermudan
    ),
}


def recorded():
    return {name: np.array(x) for name, x in json.loads(RECORD.read_text()).items()}


def record(effort, names):
    """Compute the named cases, or all, with `effort` times the usual nodes and dates."""
    values = recorded() if names else {}
    values |= {name: CASES[name].independent_value(effort) for name in names or CASES}
    lines = (f'"{name}": {(values[name].round(5) + 0.0).tolist()}' for name in CASES)
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    record(int(sys.argv[1]), sys.argv[2:])
