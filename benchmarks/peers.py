"""QuantLib's engines. Objects are built first, and only `NPV` is timed."""

import time

import numpy as np
import QuantLib as ql

from benchmarks.contracts import HESTON, dividend_days

TODAY = ql.Date(4, 1, 2027)
ql.Settings.instance().evaluationDate = TODAY
_DAYS = ql.Actual365Fixed()


def _curve(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, _DAYS))


def process(row, vol=None):
    vol = ql.QuoteHandle(vol or ql.SimpleQuote(row.vol))
    return ql.BlackScholesMertonProcess(
        ql.makeQuoteHandle(getattr(row, "spot", 100.0)),
        _curve(row.dividend_yield),
        _curve(row.rate),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, _DAYS)),
    )


def option(row, engine=None):
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if row.kind > 0 else ql.Option.Put, row.strike)
    built = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + row.days))
    if engine is not None:
        built.setPricingEngine(engine)
    return built


def prices(rows, engine, repeats=1):
    """The prices by `engine(row)`, and the seconds per contract."""
    best = np.inf
    for _ in range(repeats):
        options = [option(row, engine(row)) for row in rows.itertuples()]
        start = time.perf_counter()
        values = [each.NPV() for each in options]
        best = min(best, time.perf_counter() - start)
    return np.array(values), best / len(rows)


def fixed_point(scheme="fast"):
    settings = getattr(ql.QdFpAmericanEngine, f"{scheme}Scheme")()
    return lambda row, vol=None: ql.QdFpAmericanEngine(process(row, vol), settings)


def grid(time_steps, space_steps):
    def engine(row):
        days = dividend_days(row.first_dividend_day) if hasattr(row, "cash") else []
        dates = [TODAY + int(day) for day in days if day <= row.days]
        dividends = ql.DividendVector(dates, [row.dividend] * len(dates))
        return ql.FdBlackScholesVanillaEngine(process(row), dividends, time_steps, space_steps)

    return engine


def heston_grid(time_steps, space_steps, variance_steps):
    def engine(row):
        curves = _curve(row.rate), _curve(row.dividend_yield)
        parameters = (getattr(row, name) for name in HESTON)
        model = ql.HestonModel(ql.HestonProcess(*curves, ql.makeQuoteHandle(100.0), *parameters))
        # Early exercise makes every scheme first order in time, and Douglas's is the cheapest.
        scheme = ql.FdmSchemeDesc.Douglas()
        return ql.FdHestonVanillaEngine(model, time_steps, space_steps, variance_steps, 0, scheme)

    return engine


def tree(steps):
    return lambda row: ql.BinomialVanillaEngine(process(row), "crr", steps)


def least_squares(paths, steps, fit_paths):
    """`paths` counts both halves of each antithetic pair, as it does in jaxprice."""
    return lambda row: ql.MCAmericanEngine(
        process(row),
        "pseudorandom",
        timeSteps=steps,
        antitheticVariate=True,
        requiredSamples=paths // 2,
        nCalibrationSamples=fit_paths // 2,
        seed=1,
    )


def implied_vols(rows, targets, guesses):
    """Brent's method on the fast scheme, and the seconds per contract spent inside the engine."""
    seconds, vols, engine = [], [], fixed_point()
    for row, target, guess in zip(rows.itertuples(), targets, guesses, strict=True):
        quote = ql.SimpleQuote(guess)
        priced = option(row, engine(row, quote))

        def miss(vol, quote=quote, priced=priced, target=target):
            quote.setValue(vol)
            start = time.perf_counter()
            value = priced.NPV()
            seconds.append(time.perf_counter() - start)
            return value - target

        solver = ql.Brent()
        solver.setLowerBound(1e-3)
        vols.append(solver.solve(miss, 1e-8, float(guess), 0.01))
    return np.array(vols), sum(seconds) / len(rows)
