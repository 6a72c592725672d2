"""Hard contracts for the two-factor grid, with QuantLib's values, which take minutes to find.

`python -m tests.methods.two_factor_cases` prints the values anew. Each is QuantLib 1.44's price
on a grid, extrapolated in time, less that grid's error on the plain European option.
"""

from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

CURVE_DAYS = (91, 365, 730, 36500)


class Case(NamedTuple):
    """A contract on a spot of 100. Dividends are (day, amount); rates may lie on `CURVE_DAYS`."""

    value: float
    kind: int = -1
    strike: float = 100.0
    days: float = 365
    rate: float | tuple = 0.05
    dividend_yield: float | tuple = 0.0
    v0: float = 0.06
    kappa: float = 3.0
    theta: float = 0.08
    xi: float = 0.9
    rho: float = -0.6
    jumps: tuple = ()
    dividends: tuple = ()
    exercise_days: tuple = ()


STOCK: dict[str, Any] = {"v0": 0.1, "kappa": 14.0, "theta": 0.12, "xi": 4.5, "rho": -0.4}
INVERTED = (0.09, 0.04, 0.02, 0.02)

HESTON = {
    "ordinary put": Case(13.1767, strike=110),
    "ordinary call": Case(14.0528, kind=1, strike=90, dividend_yield=0.07),
    "xi near zero": Case(7.7353, v0=0.02, xi=0.02),
    "xi above four": Case(10.5181, **STOCK),
    "kappa 18": Case(23.3540, strike=120, days=730, kappa=18, xi=3),
    "rho -1": Case(10.8638, strike=105, xi=0.5, rho=-1),
    "rho +1": Case(11.2293, strike=105, xi=0.5, rho=1),
    "two boundaries, put": Case(26.2176, strike=120, days=1095, rate=-0.01, dividend_yield=-0.05),
    "two boundaries, call": Case(20.9623, 1, 85, 1095, rate=-0.05, dividend_yield=-0.01),
    "negative rate, call": Case(14.2555, kind=1, strike=90, rate=-0.03),
    "ten years": Case(21.2170, days=3650, dividend_yield=0.02),
    "one day": Case(1.1440, strike=101, days=1),
}
CASH = {
    "tomorrow": Case(16.3547, 1, 85, 182, dividends=((1, 3),)),
    "tomorrow, put": Case(18.0356, -1, 115, 182, dividends=((1, 3),)),
    "eve of expiry": Case(11.3135, 1, 95, 182, dividends=((181, 3),)),
    "eve of expiry, put": Case(12.6787, -1, 110, 182, dividends=((181, 3),)),
    "unsorted, one late": Case(18.3034, 1, 90, dividends=((300, 2), (400, 9), (100, 2)), **STOCK),
    "a quarter of the spot": Case(15.4394, 1, 90, dividends=((200, 25),)),
    "a quarter of the spot, put": Case(15.3082, -1, 90, dividends=((200, 25),)),
    "forty": Case(16.1502, days=1240, dividends=tuple((30 * i + 15, 0.3) for i in range(40))),
    "curves": Case(19.9968, -1, 110, 700, INVERTED, (0.0, 0.02, 0.03, 0.03), dividends=((150, 1),)),
    "curves, call": Case(19.5225, 1, 90, 700, (0.0, 0.02, 0.03, 0.03), INVERTED),
}
QUARTERS = (91, 182, 273, 365)
BERMUDAN = {
    "put": Case(12.9637, strike=110, exercise_days=QUARTERS),
    "call": Case(13.9291, kind=1, strike=90, dividend_yield=0.07, exercise_days=QUARTERS),
    "xi above four": Case(22.0498, strike=120, exercise_days=QUARTERS, **STOCK),
    "uneven": Case(24.9323, strike=125, rate=0.1, exercise_days=(2, 30, 360, 365)),
}
BATES = {
    "put": Case(15.1733, strike=110, jumps=(0.5, -0.15, 0.2)),
    "call": Case(15.1583, kind=1, strike=90, dividend_yield=0.07, jumps=(1.0, -0.1, 0.1)),
    "crashes": Case(15.4254, strike=115, days=182, rate=0.08, jumps=(0.2, -0.4, 0.15)),
    "many jumps": Case(9.2587, days=182, jumps=(8.0, -0.02, 0.07), **STOCK),
}

_TODAY = ql.Date(4, 1, 2027)


def _curve(rate):
    zero_rates = np.broadcast_to(rate, len(CURVE_DAYS))
    discounts = np.exp(-zero_rates * np.array(CURVE_DAYS) / 365)
    dates = [_TODAY + day for day in (0, *CURVE_DAYS)]
    return ql.YieldTermStructureHandle(
        ql.DiscountCurve(dates, [1.0, *discounts], ql.Actual365Fixed())
    )


def quantlib_value(case, time_steps, space_steps, variance_steps):
    ql.Settings.instance().evaluationDate = _TODAY
    market = _curve(case.rate), _curve(case.dividend_yield), ql.makeQuoteHandle(100.0)
    # QuantLib's models refuse a correlation of exactly one.
    heston = case.v0, case.kappa, case.theta, case.xi, float(np.clip(case.rho, -0.99999, 0.99999))
    if case.jumps:
        model = ql.BatesModel(ql.BatesProcess(*market, *heston, *case.jumps))
        grid, exact = ql.FdBatesVanillaEngine, ql.BatesEngine(model, 1e-10, 100_000)
    else:
        model = ql.HestonModel(ql.HestonProcess(*market, *heston))
        grid, exact = ql.FdHestonVanillaEngine, ql.AnalyticHestonEngine(model, 1e-10, 100_000)

    def value(exercise, engine):
        option = ql.VanillaOption(ql.PlainVanillaPayoff(case.kind, case.strike), exercise)
        option.setPricingEngine(engine)
        return option.NPV()

    early = ql.AmericanExercise(_TODAY, _TODAY + case.days)
    if case.exercise_days:
        early = ql.BermudanExercise([_TODAY + day for day in case.exercise_days])
    paid = sorted(pair for pair in case.dividends if pair[0] <= case.days)
    dividends = ql.DividendVector([_TODAY + day for day, _ in paid], [cash for _, cash in paid])
    coarse, fine = (
        value(early, grid(model, dividends, steps, space_steps, variance_steps))
        for steps in (time_steps // 2, time_steps)
    )
    european = ql.EuropeanExercise(_TODAY + case.days)
    error = value(european, grid(model, time_steps // 2, space_steps, variance_steps))
    error -= value(european, exact)
    # Only continuous exercise is first order in time.
    return (fine if case.exercise_days else 2 * fine - coarse) - error


if __name__ == "__main__":
    for cases in (HESTON, CASH, BERMUDAN, BATES):
        for name, case in cases.items():
            sizes = (200, 300, 60) if case.jumps else (300, 400, 80)
            # QuantLib interpolates linearly at each dividend, and the errors add up.
            sizes = (200, 1200, 60) if len(case.dividends) > 10 else sizes
            print(f"{name}: {quantlib_value(case, *sizes):.4f}", flush=True)
