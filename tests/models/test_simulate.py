"""Simulated records have the oracle's joint distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kfjax as kf
from tests.oracle import joint_gaussian, random_problem
from tests.transforms import assert_differentiable


def test_moments_with_every_field_varying():
    fields, _, u = random_problem(0, steps=4)
    model, runs = kf.Model(**fields), 40_000
    keys = jax.random.split(jax.random.key(0), runs)
    drawn = jax.vmap(lambda key: kf.simulate(model, key, 4, u))(keys)
    sample = np.hstack([drawn.x.reshape(runs, -1), drawn.y.reshape(runs, -1)])
    mean, cov = joint_gaussian(model, 4, u)
    kept = np.r_[:12, 15:23]  # all but x[T]
    mean, cov = mean[kept], cov[np.ix_(kept, kept)]
    scale = np.sqrt(np.diag(cov))
    assert abs((sample.mean(0) - mean) / scale).max() < 4.5 / runs**0.5
    assert abs((np.cov(sample.T) - cov) / np.outer(scale, scale)).max() < 4.5 * (2 / runs) ** 0.5


def test_singular_covariances_leave_a_state_untouched():
    model = kf.Model(A=np.eye(2), C=[0, 1], Q=[1, 0], R=0, x0=[0, 7], P0=0)
    drawn = kf.simulate(model, jax.random.key(0), 5)
    assert_allclose(drawn.y, 7)
    assert drawn.x[0, 0] == 0 and np.all(drawn.x[1:, 0] != 0)


def test_derivatives_and_lowering():
    def scalar(p):
        model = kf.Model(A=p[0] * np.eye(2), C=[1, 1], Q=p[1] * np.array([1, 0]), R=p[2], P0=0)
        return jnp.sum(kf.simulate(model, jax.random.key(0), 5).y ** 2)

    assert_differentiable(scalar, np.array([0.9, 0.5, 2.0]))


def test_failures():
    model, key = kf.Model(A=2, C=1, Q=1, R=1), jax.random.key(0)
    with pytest.raises(ValueError, match="overflows"):
        kf.simulate(model, key, 2000)
    with pytest.raises(ValueError, match="steps must be a whole number"):
        kf.simulate(model, key, 2.5)
    with pytest.raises(ValueError, match="diffuse"):
        kf.simulate(model.replace(diffuse=True), key, 5)


def test_arguments_in_the_wrong_place():
    model, key, u = kf.Model(A=0.5, B=1, C=1, Q=1, R=1), jax.random.key(0), np.ones(600)
    for arguments, words in [
        ((key, u), r"steps must be a whole number.*an array of shape \(600,\)"),
        ((key, 1e4, u), "an int"),
        ((600, u), "key must be one key"),
        ((0, 600, u), "key must be one key"),
    ]:
        with pytest.raises(ValueError, match=words):
            kf.simulate(model, *arguments)
