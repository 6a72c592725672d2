"""Fit Heston to a chain's American quotes, beside QuantLib's fit to them treated as European.

    python -m benchmarks.calibration [CHAIN ...]

Both minimise the squared volatility error of the liquid quotes that are out of the money. QuantLib
runs one search from one start; jaxprice runs its default call, once compiled. `--per-expiry` also
fits Bates to every other strike of each expiry, and scores it on the remaining strikes.
"""

import argparse
import dataclasses
import json
import time
from pathlib import Path

import jax
import numpy as np
import QuantLib as ql

import jaxprice as jp
from jaxprice._runtime.blocks import rows_of

CHAINS = Path(__file__).resolve().parents[2] / "shared" / "market" / "chains"
DEFAULTS = [CHAINS / "cboe_new_AMD_2023-08-18.csv", CHAINS / "yfinance_AMZN_2026-02-12.csv"]


def liquid(quotes, spot):
    """Quotes out of the money, with a bid, a week or more to run and |ln(K/S)| < 1.2 sqrt(T)."""
    quotes = jax.device_get(quotes)
    option = quotes.option
    moneyness = np.log(option.strike / float(spot))
    keep = (option.kind * moneyness > 0) & (np.abs(moneyness) < 1.2 * np.sqrt(option.maturity))
    has_bid = (quotes.mid if quotes.bid is None else quotes.bid) > 0
    return rows_of(quotes, keep & has_bid & (option.maturity > 6.99 / 365))


def alternate_strikes(quotes):
    """Every other strike of each expiry, and the rest."""
    option = quotes.option
    order = np.lexsort((option.strike, option.maturity))
    rank = np.arange(order.size) - np.searchsorted(option.maturity[order], option.maturity[order])
    return rows_of(quotes, order[rank % 2 == 0]), rows_of(quotes, order[rank % 2 == 1])


def gain_left(fit, quotes, step=1e-2):
    """The share of the loss that a Gauss-Newton step would still gain, by central differences."""
    parameters, structure = jax.tree.flatten(fit.model)

    def errors(moves):
        moved = [x * (1 + move) for x, move in zip(parameters, moves, strict=True)]
        score = dataclasses.replace(fit, model=jax.tree.unflatten(structure, moved)).score(quotes)
        return score.vol - score.quoted_vol if fit.loss == "vol" else score.price - quotes.mid

    # A parameter on a bound has no standard error, and cannot move.
    free = np.eye(len(parameters))[np.isfinite(list(fit.std_errors.values()))]
    table = np.array([errors(0 * free[0]), *(errors(step * x) - errors(-step * x) for x in free)])
    residuals, *slopes = table[:, np.isfinite(table).all(axis=0)]
    explained = np.transpose(slopes) @ np.linalg.lstsq(np.transpose(slopes), residuals)[0]
    return float(explained @ explained / (residuals @ residuals))


def quantlib_fit(quotes, market):
    """The seconds that QuantLib's Levenberg-Marquardt takes, and its volatility RMSE."""
    option, spot = quotes.option, float(market.spot)
    european = jp.European(option.kind, option.strike, option.maturity)
    vols = np.asarray(jp.implied_vol(quotes.mid, european, market).vol)
    today = ql.Settings.instance().evaluationDate = ql.Date(4, 1, 2027)
    days = np.rint(option.maturity * 365).astype(int)
    distinct = np.unique(np.append(days, 0))
    dates = [today + int(day) for day in distinct]

    def curve(factors):
        values = [1.0, *np.asarray(factors)[1:].tolist()]
        return ql.YieldTermStructureHandle(ql.DiscountCurve(dates, values, ql.Actual365Fixed()))

    discount = market.discount(distinct / 365)
    rate, payout = curve(discount), curve(discount * market.forward(distinct / 365) / spot)
    variance = float(np.nanmedian(vols)) ** 2
    handle = ql.QuoteHandle(ql.SimpleQuote(spot))
    model = ql.HestonModel(
        ql.HestonProcess(rate, payout, handle, variance, 2.0, variance, 1.0, -0.4)
    )
    engine, helpers = ql.AnalyticHestonEngine(model), []
    for day, strike, vol in zip(days.tolist(), option.strike.tolist(), vols.tolist(), strict=True):
        if np.isfinite(vol):
            term, quote = ql.Period(day, ql.Days), ql.QuoteHandle(ql.SimpleQuote(vol))
            in_vols = ql.BlackCalibrationHelper.ImpliedVolError
            helpers.append(
                ql.HestonModelHelper(
                    term, ql.NullCalendar(), spot, strike, quote, rate, payout, in_vols
                )
            )
            helpers[-1].setPricingEngine(engine)
    began = time.process_time()
    model.calibrate(helpers, ql.LevenbergMarquardt(), ql.EndCriteria(500, 50, 1e-8, 1e-8, 1e-8))
    seconds = time.process_time() - began
    return seconds, float(np.sqrt(np.mean([x.calibrationError() ** 2 for x in helpers])))


def run(paths=None, per_expiry=False):
    """A dict of figures for each chain. Times are processor seconds, summed over threads."""
    jax.config.update("jax_enable_x64", True)
    paths = paths or [path for path in DEFAULTS if path.exists()]
    figures = []
    for path in paths or [jp.sample_path("aapl_2022-04-08_train.csv")]:
        chain = jp.read_chain(path)
        quotes, seconds = liquid(chain.quotes, chain.market.spot), []
        for _ in range(2):
            began = time.process_time()
            fit = jp.calibrate(quotes, chain.market, jp.Heston, loss="vol")
            seconds.append(time.process_time() - began)
        peer_seconds, peer_error = quantlib_fit(quotes, chain.market)
        row = {
            "chain": Path(path).name,
            "quotes": fit.train.count,
            "rmse_vol": fit.train.rmse_vol,
            "gain_left": gain_left(fit, quotes),
            "first_call_seconds": seconds[0],
            "seconds": seconds[1],
            "quantlib_rmse_vol": peer_error,
            "quantlib_seconds": peer_seconds,
        }
        if per_expiry and quotes.bid is not None:
            train, test = alternate_strikes(quotes)
            slices = jp.calibrate(train, chain.market, jp.Bates, loss="spread", per_expiry=True)
            row["bates_held_out_in_spread"] = slices.score(test).in_spread
        figures.append(row)
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("chains", nargs="*", type=Path)
    parser.add_argument("--per-expiry", action="store_true")
    arguments = parser.parse_args()
    print(json.dumps(run(arguments.chains, arguments.per_expiry), indent=2))


if __name__ == "__main__":
    main()
