"""`vmap` adds an axis to the batch, so a hard element's refined solve is for it alone."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import jaxprs_in_params

import jaxprice as jp
from jaxprice._batch.tiling import over_batch
from jaxprice._runtime.queues import where_needed

OPTION, MARKET = jp.American("put", np.array([90.0, 100.0, 110.0]), 1.0), jp.Market(100.0, 0.05)
MODELS = {
    "integral equation": jp.BlackScholes(0.2),
    "fourier steps": jp.FMLS(0.15, 1.6),
    "two-factor grid": jp.Heston(0.06, 3.0, 0.08, 0.9, -0.6),
}


def steps_of(program):
    for step in program.eqns:
        yield step
        for inner in jaxprs_in_params(step.params):
            yield from steps_of(inner)


def loops_of(function, *arguments):
    """The shapes that each loop carries."""
    steps = steps_of(jax.make_jaxpr(function)(*arguments).jaxpr)
    return [[x.aval.shape for x in s.outvars] for s in steps if s.primitive.name == "while"]


def price_of(model):
    return jp.price(OPTION, MARKET, model)


def in_a_loop(function):
    def repeated(x):
        def again(state):
            return state[0] + 1, function(x + 0 * state[0])

        start = 0.0, jnp.zeros_like(jax.eval_shape(function, x))
        return lax.while_loop(lambda state: state[0] < jnp.minimum(x, 1), again, start)[1]

    return repeated


@pytest.mark.parametrize("transform", [lambda f: f, jax.jacfwd, jax.grad, in_a_loop, jax.vmap])
def test_only_the_hard_element_takes_the_refined_route(transform):
    seen = []

    def refined(x):
        jax.debug.callback(lambda x: seen.extend(np.ravel(x)), x)
        return x**3

    def kernel(model, _):
        return where_needed(model.vol > 1, refined, model.vol, model.vol**2, lanes=1)[None]

    def value(vol):
        return over_batch(kernel, jp.BlackScholes(vol), chunk_size=4)

    vols = np.where(np.arange(12) == 5, 2.0, 0.5)
    vols = vols.reshape(3, 4) if transform is jax.vmap else vols
    found = jax.jit(jax.vmap(transform(value)))(vols)
    plain = jax.vmap(transform(lambda x: jnp.where(x > 1, x**3, x**2)))(vols)
    np.testing.assert_allclose(found, plain)
    assert seen == [2.0]


def test_keys_may_be_mapped_whether_or_not_they_are_used():
    def value(draws, key, vol):
        def kernel(model, key):
            return model.vol[None] + (jax.random.normal(key) if draws else 0.0)

        return over_batch(kernel, jp.BlackScholes(vol), key, chunk_size=4)

    keys, vols = jax.random.split(jax.random.key(0), 3), np.array([0.1, 0.2, 0.3])
    noise = jax.vmap(jax.random.normal)(keys)
    np.testing.assert_allclose(jax.vmap(value, (None, 0, 0))(True, keys, vols), vols + noise)
    np.testing.assert_allclose(jax.vmap(value, (None, 0, 0))(False, keys, vols), vols)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_mapped_call_has_the_loops_of_a_broadcast_one(name):
    models = jax.tree.map(lambda x: jnp.full(64, x), MODELS[name])
    columns = jax.tree.map(lambda x: x[:, None], models)
    assert loops_of(jax.vmap(price_of), models) == loops_of(price_of, columns)


@pytest.mark.slow
def test_the_second_fourier_solve_takes_one_contract_with_its_slopes():
    models, method = jax.tree.map(lambda x: jnp.full(64, x), MODELS["fourier steps"]), jp.Fourier()
    mapped = jax.jit(jax.vmap(jax.jacfwd(price_of)))
    sizes = {
        math.prod(step.outvars[0].aval.shape[:-1])
        for step in steps_of(mapped.trace(models).jaxpr.jaxpr)
        if step.params.get("fft_lengths") == (method.refinement * method.points,)
    }
    assert sizes == {1, 3}
    assert (
        "callback" not in jax.export.export(mapped, platforms=["cuda", "tpu"])(models).mlir_module()
    )
