"""Measure jaxprice and its peers in one run, on the same contracts, pinned to one core."""

import argparse
import os

SECTIONS = (
    *("chains", "surface", "peers", "sharing", "single", "scaling", "command", "refusals"),
    *("gradients", "mapping", "plot"),
)

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS[:-1])
parser.add_argument(
    "--rows", nargs="+", default=[""], help="words that pick rows of `peers` and `gradients`"
)
parser.add_argument("--plot-to", default="docs/images/error-against-time.png")
flags = parser.parse_args()

# Before JAX starts, so that its thread pools see one core.
cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set()
if cores:
    os.sched_setaffinity(0, {min(cores)})
os.environ["RAYON_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import jax  # noqa: E402
import pandas as pd  # noqa: E402

from benchmarks import (  # noqa: E402
    chains,
    frontier,
    gradients,
    latency,
    refusals,
    scaling,
    sharing,
    surface,
    versus,
)

jax.config.update("jax_enable_x64", True)
print(
    f"JAX {jax.__version__} on {jax.devices()[0].device_kind}; {'pinned' if cores else 'unpinned'}"
)
runs = {
    "chains": [chains.run],
    "surface": [surface.real_chains, surface.known_model, surface.growth],
    "peers": [lambda: versus.run(flags.rows)],
    "sharing": [sharing.run],
    "gradients": [lambda: gradients.run(flags.rows)],
    "mapping": [sharing.one_hard_element],
    "single": [latency.single_option],
    "scaling": [lambda: scaling.run(cores)],
    "command": [lambda: latency.second_command(cores)],
    "refusals": [refusals.run],
    "plot": [lambda: frontier.run(flags.plot_to)],
}
for run in (run for section in flags.only for run in runs[section]):
    table = pd.DataFrame(run())
    print(f"\n{table.to_string(index=False, float_format='{:.3g}'.format)}", flush=True)
