"""What more strikes cost, and what the constraints on the exercise rule cost."""

import functools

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
