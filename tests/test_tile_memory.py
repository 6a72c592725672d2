"""Tiles on an accelerator fit a budget. The platform is mocked, and the programs are a CPU's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprice as jp
from jaxprice._batch import memory, tiling, walk


@pytest.fixture(autouse=True)
def _accelerator(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def planned(function, *arguments):
    return jax.jit(function).lower(*arguments).compile().memory_analysis().temp_size_in_bytes


@pytest.mark.parametrize("shared", [frozenset(), frozenset({"strike"})], ids=["groups", "members"])
def test_tiles_shrink_to_the_budget_and_give_the_same_results(monkeypatch, shared):
    budget, nodes = 2**20, np.linspace(0, 1, 1000)
    monkeypatch.setattr(walk, "tile_budget", lambda: budget)

    def formula(strike):
        return jnp.cumsum(jnp.sin(strike[..., None] * nodes), axis=-1).mean(-1)

    def total(strike):
        option = jp.European("put", strike, 1.0)
        values = tiling.over_batch(
            lambda tile, _: formula(tile.strike), option, chunk_size=4, shared=shared
        )
        return values.sum()

    strikes = np.linspace(1, 2, 1001)
    program = jax.jit(jax.grad(total)).lower(strikes).compile()
    assert budget / 8 < program.memory_analysis().temp_size_in_bytes < 1.5 * budget
    expected = jax.jit(jax.grad(lambda x: formula(x).sum()))(strikes)
    np.testing.assert_allclose(program(strikes), expected, rtol=1e-10)


@pytest.mark.slow
def test_a_book_of_simulations_and_its_gradient_fit():
    def total(model, maturity):
        option, market = jp.American("put", 100.0, maturity), jp.Market(100.0, 0.05)
        return jp.price(option, market, model, jp.MonteCarlo(), key=jax.random.key(0)).sum()

    size = planned(jax.value_and_grad(total), jp.BlackScholes(0.2), np.ones(1024))
    assert memory.tile_budget() / 4 < size < 1.5 * memory.tile_budget()


def test_the_budget_follows_the_device(monkeypatch):
    class Device:
        def memory_stats(self):
            return {"bytes_limit": 80 * 2**30}

    assert memory.tile_budget() == 2**30
    monkeypatch.setattr(jax, "local_devices", lambda: [Device()])
    assert memory.tile_budget() == 10 * 2**30
