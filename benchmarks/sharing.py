"""What more strikes cost, a hard element under `vmap`, and the exercise rule's constraints."""

import functools
import time

import jax
import numpy as np

import jaxprice as jp
from benchmarks.timing import timed

MODELS = (
    jp.Merton(vol=0.2, jump_rate=0.5, jump_mean=-0.2, jump_vol=0.2),
    jp.FMLS(scale=0.15, alpha=1.6),
    jp.Heston(v0=0.06, kappa=3.0, theta=0.08, xi=0.9, rho=-0.6),
)


def run():
    market, key = jp.Market(100.0, 0.05, 0.01), jax.random.key(0)

    def seconds(strike, model, method=None):
        option = jp.American("put", strike, 1.0)
        return timed(functools.partial(jp.price, option, market, model, method, key=key)).seconds

    pairs = {
        f"{type(model).__name__}: 1 strike, 50 strikes": [
            seconds(strike, model) for strike in (100.0, np.linspace(70, 130, 50))
        ]
        for model in MODELS
    }
    pairs["Monte Carlo: polynomial, spline"] = [
        seconds(100.0, jp.BlackScholes(0.2), jp.MonteCarlo(exercise_rule=rule))
        for rule in (jp.Polynomial(), jp.ConstrainedSpline())
    ]
    return [
        {"work": work, "first_ms": first * 1e3, "second_ms": second * 1e3, "ratio": second / first}
        for work, (first, second) in pairs.items()
    ]


def one_hard_element(count=64):
    """CPU time of `vmap` over easy models, and with one of them swapped for a hard one."""
    option, market = jp.American("put", np.linspace(80, 120, 9), 1.0), jp.Market(100.0, 0.05, 0.01)
    hard_ones = jp.FMLS(0.02, 1.1), jp.Heston(v0=0.06, kappa=0.5, theta=0.08, xi=3.0, rho=-0.95)

    def price(model):
        return jp.price(option, market, model)

    rows = []
    for easy, hard in zip(MODELS[1:], hard_ones, strict=True):
        all_easy = jax.tree.map(lambda x: np.full(count, x), easy)
        one_hard = jax.tree.map(lambda x, y: np.append(x[1:], y), all_easy, hard)
        mapped = jax.jit(jax.vmap(price))
        calls = (mapped, all_easy), (mapped, one_hard), (jax.jit(price), hard)
        times = [timed(functools.partial(*x), 3, time.process_time).seconds * 1e3 for x in calls]
        columns = zip(("all_easy_ms", "one_hard_ms", "hard_alone_ms"), times, strict=True)
        rows.append({"model": f"{count} x {type(easy).__name__}", **dict(columns)})
    return rows
