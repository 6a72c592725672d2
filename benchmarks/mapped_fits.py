"""Recover random models from their own prices, in one call of `jit(vmap(fit_parameters))`.

    python -m benchmarks.mapped_fits [MODEL ...] [--cases 64] [--optimistix]

Each case has 36 American puts and a market of its own, and all start from one point. A case is
repriced if no quote is off by more than 0.005 per 100 of spot. With `--optimistix` the puts are
European, which is the search's own job, and optimistix's Levenberg-Marquardt fits them too. It
takes no bounds, so a sigmoid maps its unknowns into ours.
"""

import argparse
import json
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxprice as jp
from benchmarks.recovery import MATURITIES, RANGES
from jaxprice.calibration import MODELS
from jaxprice.calibration.arguments import example_of
from jaxprice.calibration.constraints import space_around

STRIKES = 100 * np.exp(np.linspace(-0.45, 0.45, 9) * np.sqrt(MATURITIES))


def ours(quotes, market, start):
    found = jp.fit_parameters(quotes, market, start)
    return found.model, found.steps


def by_optimistix(quotes, market, start):
    import optimistix

    space = space_around(start, None, None, False)
    low, high = space.feasible[:2]

    def model(z):
        return space.model(space.parameters(low + (high - low) * jax.nn.sigmoid(z)))

    def errors(z, _):
        return (jp.price(quotes.option, market, model(z)) - quotes.mid) / market.spot

    x = space.coordinates(jnp.stack(jax.tree.leaves(start)))
    solver, z = optimistix.LevenbergMarquardt(1e-6, 1e-8), jnp.log((x - low) / (high - x))
    found = optimistix.least_squares(errors, solver, z, max_steps=1000, throw=False)
    return model(found.value), found.stats["num_steps"]


def figures_of(fit, name, cases, style):
    random = np.random.default_rng(0)
    truth = MODELS[name](**{x: random.uniform(*ends, cases) for x, ends in RANGES[name].items()})
    rates = random.uniform(0.0, 0.08, cases), random.uniform(0.0, 0.04, cases)
    markets, option = jp.Market(np.full(cases, 100.0), *rates), style("put", STRIKES, MATURITIES)
    prices = jax.jit(jax.vmap(lambda market, model: jp.price(option, market, model)))
    mids, start = prices(markets, truth), example_of(MODELS[name])
    mapped = jax.jit(jax.vmap(lambda mid, market: fit(jp.Quotes(option, mid), market, start)))
    began = time.process_time()
    program = mapped.lower(mids, markets).compile()
    compiled = time.process_time()
    models, steps = jax.block_until_ready(program(mids, markets))
    seconds = time.process_time() - compiled
    errors = np.abs(prices(markets, models) - mids).max(axis=(1, 2))
    return {
        "model": name,
        "optimiser": fit.__name__,
        "repriced": int(np.sum(errors <= 0.005)),
        "largest_error": float(errors.max()),
        "median_steps": float(np.median(steps)),
        "compile_seconds": compiled - began,
        "seconds_per_fit": seconds / cases,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", default=["merton", "fmls", "heston"])
    parser.add_argument("--cases", type=int, default=64)
    parser.add_argument("--optimistix", action="store_true")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    style, fits = (
        (jp.European, [ours, by_optimistix]) if given.optimistix else (jp.American, [ours])
    )
    for name in given.models:
        for fit in fits:
            print(json.dumps(figures_of(fit, name, given.cases, style)), flush=True)


if __name__ == "__main__":
    main()
