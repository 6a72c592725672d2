"""Price one book on every device of several hosts.

Start one copy per host, each with its own --process number:

    python examples/cluster.py --coordinator HOST0:1234 --processes 2 --process 0

Under Slurm or on a TPU pod, pass --auto and JAX finds the others. With no flags it runs alone.
"""

import argparse

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jaxprice as jp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--coordinator", help="host:port of process 0")
parser.add_argument("--processes", type=int)
parser.add_argument("--process", type=int)
parser.add_argument("--auto", action="store_true")
parser.add_argument("--contracts", type=int, default=100_000)
flags = parser.parse_args()

jax.config.update("jax_enable_x64", True)
if flags.auto:
    jax.distributed.initialize()
elif flags.coordinator:
    address = flags.coordinator
    jax.distributed.initialize(
        address, flags.processes, flags.process, coordinator_bind_address=address
    )

mesh = jax.make_mesh((jax.device_count(),), ("book",))
count = flags.contracts // mesh.size * mesh.size


def spread(column):
    """Each host puts only its own rows on its devices."""
    sharding = NamedSharding(mesh, PartitionSpec("book"))
    return jax.make_array_from_callback(column.shape, sharding, lambda rows: column[rows])


with jax.set_mesh(mesh):
    book = jp.American(
        "put", spread(np.linspace(70, 130, count)), spread(np.linspace(0.1, 2, count))
    )
    prices = jp.price(book, jp.Market(spot=100.0, rate=0.05), jp.BlackScholes(vol=0.25))
    print(f"{count} puts are worth {float(prices.sum()):.9f} (devices: {mesh.size})")
