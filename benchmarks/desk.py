"""Time a book's scenarios against bare prices, and `jaxprice batch` by workers and by size."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

MARKET = Path(__file__).parents[2] / "shared/market/chains"
MARKET /= "historicaloptiondata_L3_multi_2019-08-15.csv"
GRID = {"spot_moves": np.linspace(-0.2, 0.25, 10), "vol_moves": np.linspace(-0.1, 0.1, 5)}
GRID["days"] = [0, 3]


def book(size):
    """Options on 100 stocks, with a spot and a volatility on each row."""
    random = np.random.default_rng(0)
    stock = random.integers(100, size=size)
    spot = 20.0 + 3 * stock
    return pd.DataFrame(
        {
            "underlying": [f"S{number}X" for number in stock],
            "type": random.choice(["call", "put"], size),
            "strike": (spot * random.uniform(0.8, 1.2, size)).round(1),
            "expiry": np.datetime64("2024-03-22") + 7 * random.integers(52, size=size),
            "quantity": random.choice([-5, -1, 2, 10], size),
            "spot": spot,
            "iv": random.uniform(0.15, 0.6, size).round(3),
        }
    )


def scenarios(kinds):
    """On one core. The bare prices are of the same contracts, as flat arrays."""
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    import jax

    import jaxprice as jp
    from benchmarks.timing import timed

    jax.config.update("jax_enable_x64", True)
    jp.enable_cache()
    schedule = jp.CashDividends([0.02, 0.27, 0.52, 0.77], [0.2] * 4)
    cases = {
        "european": (jp.European, 10_000, None),
        "american": (jp.American, 10_000, None),
        "dividends": (jp.American, 1_000, schedule),
    }
    for kind in kinds:
        style, size, dividends = cases[kind]
        table = book(size).assign(**({"underlying": "XYZ", "spot": 100.0} if dividends else {}))
        if dividends:
            table["strike"] *= 100 / book(size)["spot"]
        reading = {"date": "2024-03-12", "exercise": style.__name__}
        terms = {"rate": 0.05, "dividend_yield": 0.02, "dividends": dividends, **GRID}
        repeats = 1 if dividends else 5

        def valued(table=table, terms=terms | reading):
            return jp.risk(table, **terms, on_note=lambda _: None)

        whole, found = timed(lambda: valued().scenarios, repeats), valued()
        alone = timed(lambda found=found: _afresh(found).scenarios, repeats)
        rows = found.to_frame("position", scenarios=True)
        option = style(rows["type"].to_numpy(), rows["strike"], rows["maturity"])
        if dividends:
            times = np.asarray(dividends.times) - rows[["days"]].to_numpy() / 365
            dividends = jp.CashDividends(times, dividends.amounts)
        inputs = option, jp.Market(rows["spot"], 0.05, 0.02, dividends), jp.BlackScholes(rows["iv"])
        bare = timed(lambda inputs=inputs: jp.price(*inputs), repeats)
        yield {
            "kind": kind,
            "prices": len(rows),
            "bare_s": bare.seconds,
            "scenarios_s": alone.seconds,
            "whole_call_s": whole.seconds,
            "scenarios_ratio": alone.seconds / bare.seconds,
            "whole_ratio": whole.seconds / bare.seconds,
            "largest_difference": np.abs(rows["price"] - np.asarray(bare.result)).max(),
        }


def _afresh(found):
    vars(found).pop("_prices", None)
    return found


def batch(runs):
    """Each run is FILESxWORKERS. A file is the vendor's 31 chains, under tickers of its own."""
    with tempfile.TemporaryDirectory() as scratch:
        quotes = pd.read_csv(MARKET, skiprows=1, dtype=str)
        for number, run in enumerate(runs):
            files, workers = map(int, run.split("x"))
            paths = [Path(scratch, f"{copy}.csv") for copy in range(files)]
            for copy, path in enumerate(paths):
                renamed = quotes.assign(UnderlyingSymbol=quotes["UnderlyingSymbol"] + f".{copy}")
                renamed.to_csv(path, index=False)
            folder = Path(scratch, f"results{number}")
            line = ["-m", "jaxprice", "batch", *paths, "-o", folder, "--workers", str(workers)]
            start = time.perf_counter()
            process = subprocess.Popen([sys.executable, *line], stderr=subprocess.DEVNULL)
            reader = _peak_memory(process)
            _, _, usage = os.wait4(process.pid, 0)
            summary = pd.read_csv(folder / "summary.csv")
            yield {
                "files": files,
                "workers": workers,
                "fitted": int((summary["status"] == "ok").sum()),
                "seconds": time.perf_counter() - start,
                "cpu_seconds": usage.ru_utime + usage.ru_stime,
                "reader_mb": reader / 1024,
                "largest_process_mb": usage.ru_maxrss / 1024,
            }


def _peak_memory(process):
    """Its high-water mark in KiB, watched until it ends. Its workers are not counted."""
    peak = 0
    while "VmHWM" in (status := Path(f"/proc/{process.pid}/status").read_text()):
        peak = int(status.partition("VmHWM:")[2].split()[0])
        time.sleep(0.1)
    return peak


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.desk", description=__doc__)
    parser.add_argument("part", choices=["scenarios", "batch"])
    parser.add_argument("cases", nargs="*", help="kinds of option, or runs such as 10x2")
    flags = parser.parse_args()
    if flags.part == "scenarios":
        found = scenarios(flags.cases or ["european", "american", "dividends"])
    else:
        # The first run fills the compilation cache.
        found = batch(flags.cases or ["1x1", "1x1", "1x2", "10x1", "10x2"])
    for row in found:
        print(
            ", ".join(
                f"{k} {v:.3g}" if isinstance(v, float) else f"{k} {v}" for k, v in row.items()
            ),
            flush=True,
        )
