"""Bermudan prices by quadrature on a fine grid, in NumPy: nothing here comes from jaxprice."""

import numpy as np
from scipy.signal import fftconvolve

NODES = 2**13


def lognormal(vol):
    return lambda u: -((vol * u) ** 2) / 2


def merton(vol, jump_rate, jump_mean, jump_vol):
    return lambda u: (
        -((vol * u) ** 2) / 2 + jump_rate * np.expm1(1j * u * jump_mean - (jump_vol * u) ** 2 / 2)
    )


def fmls(scale, alpha, vol):
    return lambda u: (
        -((vol * u) ** 2) / 2 - (scale * 1j * u) ** alpha / np.cos(np.pi * alpha / 2)
    )


def bermudan(kind, spot, strike, dates, rate, income, exponent, dividends=(), reach=6.0):
    """The value of holding on past today. Exercise is also allowed either side of each dividend."""
    cell = 2 * reach / NODES
    x = (np.arange(NODES) - NODES // 2) * cell
    u = 2 * np.pi * np.fft.fftfreq(NODES, cell) - 0.5j
    symbol = exponent(u) + 1j * u * (rate - income - exponent(-1j + 0 * u[0]).real)
    spots, cash = spot * np.exp(x), dict(dividends)
    pays = np.maximum(kind * (spots - strike), 0.0)
    times = np.unique(np.round([0.0, *dates, *cash], 12))
    value = pays
    for start, end in zip(times[-2::-1], times[:0:-1], strict=True):
        value = np.maximum(value, pays)
        if end in cash:
            value = np.maximum(np.interp(spots - cash[end], spots, value), pays)
        damped = np.fft.fftshift(np.fft.fft(np.exp((end - start) * symbol)).real) / NODES
        mass = damped * np.exp(-x / 2)
        mass[0] += 1 - mass.sum()
        padded = np.pad(value, (NODES // 2, NODES // 2 - 1), "edge")
        value = np.exp(-rate * (end - start)) * fftconvolve(padded, mass[::-1], "valid")
    return value[NODES // 2]


def even(maturity, steps):
    return np.multiply.outer(maturity, np.arange(1, steps + 1) / steps)


def slope(function, at, step):
    return (function(at + step) - function(at - step)) / (2 * step)
