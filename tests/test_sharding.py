"""Several devices need new processes, since JAX fixes its devices when it starts."""

import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxprice as jp
from tests.reference import ROOT

TWO_DEVICES = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
import jaxprice as jp
from jax.sharding import AxisType, NamedSharding, PartitionSpec

market, vols = jp.Market(100.0, 0.05), np.linspace(0.1, 0.5, 600)
def price(vols):
    return jp.price(jp.European("put", 100.0, 1.0), market, jp.BlackScholes(vols))
def gradient(vols):
    return jax.grad(lambda x: price(x).sum())(vols)
def simulated():
    method = jp.MonteCarlo(paths=40_000, steps=8, exercise_rule=jp.Polynomial())
    option = jp.American("put", 100.0, 1.0)
    return jp.price(option, market, jp.BlackScholes(0.2), method, key=jax.random.key(0))

whole, slopes, paths = np.array(price(vols)), np.array(gradient(vols)), float(simulated())
def by_point(rates):
    market = jp.Market(100.0, jp.Curve(np.arange(1, 9) / 4, rates))
    option = jp.European("put", 100.0, vols[:7] * 4)
    return (jp.price(option, market, jp.BlackScholes(0.2)) ** 2).sum()
rates = np.full(8, 0.05)
risk = np.array(jax.grad(by_point)(rates))
for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((2,), ("book",), axis_types=(kind,))
    split = price(jax.device_put(vols, NamedSharding(mesh, PartitionSpec("book"))))
    assert [shard.data.shape for shard in split.addressable_shards] == [(300,), (300,)]
    np.testing.assert_allclose(split, whole, rtol=1e-13)
    with jax.set_mesh(mesh):
        np.testing.assert_allclose(price(vols[:7]), whole[:7], rtol=1e-13)
        np.testing.assert_allclose(gradient(vols), slopes, rtol=1e-13)
        np.testing.assert_allclose(jax.grad(by_point)(rates), risk, rtol=1e-12, atol=1e-12)
with jax.set_mesh(mesh):
    np.testing.assert_allclose(simulated(), paths, rtol=1e-11)
"""


@pytest.mark.slow
def test_books_and_paths_split_over_devices():
    assert subprocess.run([sys.executable, "-c", TWO_DEVICES], check=False).returncode == 0


def test_a_mesh_of_one_device():
    option, market = jp.European("put", 100.0, 1.0), jp.Market(100.0, 0.05)
    vols, mesh = np.linspace(0.1, 0.5, 8), jax.make_mesh((1,), ("book",))
    placed = jax.device_put(vols, jax.NamedSharding(mesh, jax.P("book")))
    np.testing.assert_allclose(
        *(jp.price(option, market, jp.BlackScholes(x)) for x in (placed, vols))
    )


@pytest.mark.slow
def test_two_processes_give_the_single_process_answer():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, ROOT / "examples/cluster.py", "--coordinator", address]
    command += ["--processes", "2", "--contracts", "250"]
    hosts = [
        subprocess.Popen([*command, "--process", str(index)], stdout=subprocess.PIPE, text=True)
        for index in range(2)
    ]
    try:
        outputs = [host.communicate(timeout=300)[0] for host in hosts]
    finally:
        for host in hosts:
            host.kill()
    option = jp.American("put", np.linspace(70, 130, 250), np.linspace(0.1, 2, 250))
    expected = jp.price(option, jp.Market(100.0, 0.05), jp.BlackScholes(0.25)).sum()
    for output in outputs:
        assert "devices: 2" in output
        np.testing.assert_allclose(
            float(output.split("worth ")[1].split()[0]), expected, rtol=1e-11
        )
