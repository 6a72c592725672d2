"""Prices by quadrature, closed forms and QuantLib: nothing here comes from jaxprice."""

import functools

import numpy as np
import pytest
from scipy.signal import fftconvolve
from scipy.special import ndtr

NODES = 2**13


def lognormal(vol):
    return lambda u: -((vol * u) ** 2) / 2


def merton(vol, jump_rate, jump_mean, jump_vol):
    return lambda u: (
        -((vol * u) ** 2) / 2 + jump_rate * np.expm1(1j * u * jump_mean - (jump_vol * u) ** 2 / 2)
    )


def fmls(scale, alpha, vol):
    return lambda u: -((vol * u) ** 2) / 2 - (scale * 1j * u) ** alpha / np.cos(np.pi * alpha / 2)


def bermudan(kind, spot, strike, dates, rate, income, exponent, dividends=(), reach=6.0):
    """The value of holding on past today. Exercise is also allowed either side of each dividend."""
    cell = 2 * reach / NODES
    x = (np.arange(NODES) - NODES // 2) * cell
    u = 2 * np.pi * np.fft.fftfreq(NODES, cell) - 0.5j
    symbol = exponent(u) + 1j * u * (rate - income - exponent(-1j + 0 * u[0]).real)
    spots, cash = spot * np.exp(x), dict(dividends)
    pays = np.maximum(kind * (spots - strike), 0.0)
    times = np.unique(np.round([0.0, *dates, *cash], 12))

    @functools.cache
    def law(span):
        damped = np.fft.fftshift(np.fft.fft(np.exp(span * symbol)).real) / NODES
        mass = damped * np.exp(-x / 2)
        mass[0] += 1 - mass.sum()
        return np.exp(-rate * span) * mass[::-1]

    value = pays
    for start, end in zip(times[-2::-1], times[:0:-1], strict=True):
        value = np.maximum(value, pays)
        if end in cash:
            value = np.maximum(np.interp(spots - cash[end], spots, value), pays)
        padded = np.pad(value, (NODES // 2, NODES // 2 - 1), "edge")
        value = fftconvolve(padded, law(round(end - start, 10)), "valid")
    return value[NODES // 2]


def european(kind, spot, strike, maturity, rate, income, vol):
    deviation = np.maximum(vol * np.sqrt(maturity), 1e-12)
    forward = spot * np.exp((rate - income) * maturity)
    above = np.log(forward / strike) / deviation + deviation / 2
    legs = forward * ndtr(kind * above) - strike * ndtr(kind * (above - deviation))
    return np.exp(-rate * maturity) * kind * legs


def asian(kind, spot, strike, middle, maturity, rate, income, vol, average):
    """An option with three fixings: today, at `middle` and at maturity."""
    normal = np.linspace(-7, 7, 701)
    mass = np.exp(-(normal**2) / 2) / np.exp(-(normal**2) / 2).sum()
    first, second = (
        np.exp((rate - income - vol**2 / 2) * span + vol * np.sqrt(span) * normal)
        for span in (middle, maturity - middle)
    )
    early, final = spot * first[:, None, None], spot * np.outer(first, second)[..., None]
    mean = (spot + early + final) / 3 if average == "arithmetic" else np.cbrt(spot * early * final)
    pays = np.maximum(kind * (final - mean if strike is None else mean - strike), 0.0)
    return np.exp(-rate * maturity) * np.einsum("i,j,ijk", mass, mass, pays)


def heston_put(parameters, steps):
    """By QuantLib: at the money at 100, for a year, with a rate of 6% and a yield of 1%."""
    ql = pytest.importorskip("QuantLib")
    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2025)
    rate, income = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, x, ql.Actual360())) for x in (0.06, 0.01)
    )
    process = ql.HestonProcess(rate, income, ql.QuoteHandle(ql.SimpleQuote(100.0)), *parameters)
    model, payoff = ql.HestonModel(process), ql.PlainVanillaPayoff(ql.Option.Put, 100.0)
    dates = [today + 360 * step // steps for step in range(1, steps + 1)]

    def price(exercise, engine):
        option = ql.VanillaOption(payoff, exercise)
        option.setPricingEngine(engine)
        return option.NPV()

    grid, at_expiry = ql.FdHestonVanillaEngine(model, 60, 200, 60), ql.EuropeanExercise(dates[-1])
    premium = steps > 1 and price(ql.BermudanExercise(dates), grid) - price(at_expiry, grid)
    return price(at_expiry, ql.AnalyticHestonEngine(model)) + premium


def even(maturity, steps):
    return np.multiply.outer(maturity, np.arange(1, steps + 1) / steps)


def gradient(function, point, step=1e-4):
    moves = step * np.eye(len(point))
    return np.array([function(point + move) - function(point - move) for move in moves]) / (
        2 * step
    )
