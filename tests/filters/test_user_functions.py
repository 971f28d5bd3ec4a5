"""A user's f, h and `project` mean in a filter what they would in a plain `scan`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from numpy.testing import assert_allclose

import kfjax as kf

Y = np.array([[1, 2], [1.5, 2], [1.2, 2.5]])


def same(x, u):
    return x


def walk(**changes):
    return kf.NonlinearModel(
        **{"f": same, "h": same, "Q": 0.1, "R": 1, "x0": [1, 2], "P0": 1} | changes
    )


@pytest.mark.parametrize(
    "changes",
    [
        {"project": lambda x: x.at[0].apply(jnp.abs)},
        {"f": lambda x, u: x.at[0].apply(jnp.abs), "linearization": "unscented"},
    ],
    ids=["project", "f"],
)
def test_a_scatter_that_applies_a_function(changes):
    assert_allclose(kf.filter(walk(**changes), Y).mean[:, 0], [1, 1.1875, 1.1915], 1e-4)


@pytest.mark.parametrize("wrap", [lambda run: run, jax.jit], ids=["plain", "jit"])
def test_a_print_runs_once_a_step(wrap, capsys):
    def f(x, u):
        jax.debug.print("at {:.4f}", x[0], ordered=True)
        return x

    jax.block_until_ready(wrap(lambda y: kf.filter(walk(f=f), y))(Y))
    jax.effects_barrier()
    assert capsys.readouterr().out.split()[1::2] == ["1.0000", "1.1875", "1.1915"]


def test_checkify_reports_only_what_goes_wrong():
    def f(x, u):
        checkify.check(x[0] < 2, "too far")
        return x

    run = jax.jit(checkify.checkify(lambda y: kf.filter(walk(f=f), y).mean))
    assert run(Y)[0].get() is None
    assert "too far" in run(5 * Y)[0].get()


def test_error_if_raises_only_when_it_should(as_accelerator):
    model = walk(f=lambda x, u: eqx.error_if(x, x[0] > 2, "too far"))
    with as_accelerator():
        run = jax.jit(jax.vmap(lambda y: kf.filter(model, y).mean))
        assert_allclose(run(np.stack([Y, Y]))[1, :, 0], [1, 1.1875, 1.1915], 1e-4)
        with pytest.raises(Exception, match="too far"):
            jax.block_until_ready(run(np.stack([Y, 5 * Y])))
