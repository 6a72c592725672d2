"""Reverse mode inside the tiles: its parts against JAX's forward mode, on small functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxprice as jp
from jaxprice._batch.tiling import over_batch
from jaxprice._runtime.reverse import ReverseMode
from jaxprice._runtime.reverse.transposition import pull_back

RNG = np.random.default_rng(0)


def assert_same(found, expected):
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(
            ours, theirs, rtol=1e-10, atol=1e-13 * np.abs(theirs).max(initial=10)
        )


def reverse_and_forward(function):
    @jax.jit
    def both(x, *rest):
        value, back = pull_back(lambda inputs: function(*inputs, *rest), [x])
        return (value, *back(jnp.ones(()))), (function(x, *rest), jax.jacfwd(function)(x, *rest))

    return both


def test_a_loop_is_rewound_whatever_its_length():
    def function(x, passes):
        def advance(index, state):
            return state + 1e-2 * jnp.sin(state * x[index % 3] + index) + 1e-3 * x

        return lax.fori_loop(0, passes, advance, x).prod()

    both = reverse_and_forward(function)
    # Segments hold 32 passes, and there are 8 checkpoints.
    for passes in (0, 1, 31, 32, 33, 64, 65, 256, 257, 288, 289, 1000):
        assert_same(*both(np.array([0.3, 0.7, 1.1]), passes))


def test_nested_and_mapped_loops_and_branches():
    def halved(x):
        return lax.while_loop(lambda y: y > 1, lambda y: 0.5 * y + 0.1 * jnp.sin(x), x)

    def function(x):
        def row(total, weight):
            found = lax.cond(weight > 0, lambda: jax.vmap(halved)(total * weight), lambda: x * x)
            return total + found, found[0]

        total, firsts = lax.scan(row, x, jnp.append(x - 1, 2.0), reverse=True)
        return jnp.fft.irfft(jnp.fft.rfft(total) ** 2 * (1 + 2j))[1] + firsts @ firsts

    assert_same(*reverse_and_forward(function)(np.array([0.5, 3.0, 40.0, 7.0])))


def test_nan_in_an_unused_branch_reaches_no_gradient():
    def function(x):
        unsafe = jnp.sqrt(x) + jnp.log(x) / x + jnp.log(x)[:, None] * x @ x
        return jnp.where(x > 0, unsafe, x).sum()

    found, expected = reverse_and_forward(function)(np.array([-1.0, 0.0, 2.0]))
    assert np.isfinite(found[1]).all()
    assert_same(found, expected)


def formula(option, market):
    return option.strike**2 * jnp.sqrt(market.spot) * market.discount(option.maturity)


def tiled(option, market):
    reverse = ReverseMode(least_inputs=2, forward_only=frozenset({"maturity"}))
    inputs, shared = (option, market), frozenset({"strike"})
    return over_batch(
        lambda x, _: formula(*x), inputs, chunk_size=4, shared=shared, reverse=reverse
    )


def inputs(strike, maturity, spot, curve):
    option = jp.European("put", RNG.uniform(1, 2, strike), RNG.uniform(0, 3, maturity))
    rates = RNG.uniform(0, 0.1, (*curve, 3))
    return option, jp.Market(RNG.uniform(1, 2, spot), jp.Curve([0.5, 1.0, 2.0], rates))


def loss_of(function):
    return lambda x: jnp.sin(function(*x)).sum()


@pytest.mark.parametrize(
    "shapes",
    [
        ((11,), (11,), (), (11,)),
        ((3, 9), (3, 1), (2, 1, 1), (3, 1)),
        ((5001, 1), (2,), (), ()),
        ((0,), (), (), ()),
    ],
)
def test_each_contract_counts_once_in_a_gradient(shapes):
    arguments = inputs(*shapes)
    assert_same(*(jax.jit(jax.grad(loss_of(f)))(arguments) for f in (tiled, formula)))


def over_spots(function):
    def mapped(x):
        spots = x[1].spot + jnp.arange(3.0)
        return jax.vmap(lambda spot: function((x[0], jp.Market(spot, x[1].rate))))(spots)

    return mapped


TRANSFORMS = {
    "jvp": lambda f: lambda x: jax.jvp(loss_of(f), (x,), (x,)),
    "jacfwd": lambda f: jax.jacfwd(lambda x: f(*x)),
    "jacrev": lambda f: jax.jacrev(lambda x: f(*x)),
    "hessian": lambda f: jax.hessian(loss_of(f)),
    "reverse twice": lambda f: jax.jacrev(jax.grad(loss_of(f))),
    "vmap of grad": lambda f: over_spots(jax.grad(loss_of(f))),
    "grad of vmap": lambda f: jax.grad(lambda x: over_spots(loss_of(f))(x).prod()),
    "checkpoint": lambda f: jax.grad(jax.checkpoint(loss_of(f))),
}


@pytest.mark.parametrize(
    ("name", "strikes"),
    [
        ("jacrev", ()),
        ("jvp", (4,)),
        ("grad of vmap", (4,)),
        *(
            pytest.param(name, (4,), marks=pytest.mark.slow)
            for name in ("jacfwd", "hessian", "vmap of grad")
        ),
        *(
            pytest.param(name, (), marks=pytest.mark.slow)
            for name in ("reverse twice", "checkpoint")
        ),
    ],
)
def test_transformations_give_those_of_the_plain_formula(name, strikes):
    arguments = inputs(strikes, (5, 1), (), ())
    assert_same(*(jax.jit(TRANSFORMS[name](f))(arguments) for f in (tiled, formula)))
