"""What the gradient of a book's value in its whole `Market` costs, in prices, by CPU time."""

import functools
import time

import jax
import numpy as np

import jaxprice as jp
from benchmarks.sharing import MODELS
from benchmarks.timing import timed

_MERTON, _, _HESTON = MODELS
# The style, the contracts, the curve's points, the cash dividends, and any model but Black-Scholes.
BOOKS = {
    "one-factor grid": (jp.American, 1024, 32, 12, None),
    "one-factor grid, long curve": (jp.American, 1024, 128, 12, None),
    "one-factor grid, large book": (jp.American, 8192, 32, 12, None),
    "integral equation": (jp.American, 1024, 32, 0, None),
    "closed form": (jp.European, 65536, 32, 0, None),
    "Fourier integral, Heston": (jp.European, 1024, 32, 0, _HESTON),
    "Fourier steps, Merton": (jp.American, 16, 32, 0, _MERTON),
    "two-factor grid, Heston": (jp.American, 16, 32, 0, _HESTON),
}
_YEARS = 3.0


def book(style, count, points, dividends, model):
    """Calls and puts of up to three years, over which the points and the dividends are spread."""
    rng, times = np.random.default_rng(0), np.linspace(0, _YEARS, points + 1)[1:]
    kinds = rng.choice([-1.0, 1.0], count)
    option = style(kinds, rng.uniform(70, 130, count), rng.uniform(0.1, _YEARS, count))
    dates = (np.arange(dividends) + 0.4) * _YEARS / max(dividends, 1)
    cash = jp.CashDividends(dates, np.full(dividends, 0.6)) if dividends else None
    market = jp.Market(100.0, jp.Curve(times, 0.045 - 0.015 * np.exp(-times)), 0.005, cash)
    return market, option, model or jp.BlackScholes(rng.uniform(0.15, 0.45, count))


def value(market, option, model):
    return jp.price(option, market, model).sum()


def run(words):
    return [
        {"book": name, **_measure(book(*settings))}
        for name, settings in BOOKS.items()
        if any(word in name for word in words)
    ]


def _measure(inputs):
    start = time.process_time()
    gradient = jax.jit(jax.grad(value)).lower(*inputs).compile()
    compiling = time.process_time() - start
    calls = [functools.partial(f, *inputs) for f in (jax.jit(value), gradient)]
    # Taking turns lets both meet the same load on the machine.
    rounds = [[timed(call, 1, time.process_time).seconds for call in calls] for _ in range(7)]
    price, slopes = np.min(rounds, axis=0)
    return {
        "inputs": sum(x.size for x in jax.tree.leaves(inputs[0])),
        "price_ms": price * 1e3,
        "gradient_ms": slopes * 1e3,
        "prices": slopes / price,
        "scratch_MiB": gradient.memory_analysis().temp_size_in_bytes / 2**20,
        "compile_s": compiling,
    }
