import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import kfjax as kf

A = np.array([[-0.5, 0.4], [-0.3, -0.2]])


def stationary(kind, **changes):
    return kind(**({"A": A, "C": [1, 0], "Q": [0, 2], "R": 1, "P0": "stationary"} | changes))


def test_it_follows_the_noise():
    model = stationary(kf.Model).replace(Q=3)
    assert_allclose(model._start_cov(), scipy.linalg.solve_discrete_lyapunov(A, 3 * np.eye(2)))


def test_it_survives_discretisation():
    model = stationary(kf.ContinuousModel).discretize(0.3)
    assert_allclose(model.P0, scipy.linalg.solve_continuous_lyapunov(A, -np.diag([0, 2])))
    assert_allclose(model.A @ model.P0 @ model.A.T + model.Q, model.P0)


def test_it_leaves_diffuse_states_out():
    model = stationary(kf.Model, A=[[1, 1], [0, 0.5]], diffuse=[True, False])
    assert_allclose(model._start_cov(), np.diag([0, 8 / 3]))


def test_under_a_trace_an_unstable_plant_gives_nan_even_without_noise():
    def variance(a, q):
        return kf.Model(A=a, C=1, Q=q, R=1, P0="stationary")._start_cov()[0, 0]

    run = jax.jit(jax.vmap(jax.value_and_grad(variance)))
    value, slope = run(np.array([0.5, 1, -2, 2]), np.array([3.0, 1, 1, 0]))
    assert_allclose(np.c_[value, slope], [[4, 16 / 3]] + 3 * [[np.nan, np.nan]], equal_nan=True)


@pytest.mark.parametrize(
    "kind, changes, message",
    [
        (kf.Model, {"A": np.eye(2)}, "eigenvalue 1. Use diffuse"),
        (kf.Model, {"A": [[0, 1], [-1, 0]]}, "needs a stable plant"),
        (kf.ContinuousModel, {"A": [[0, 1], [0, -1]]}, "eigenvalue 0. Use diffuse"),
        (kf.Model, {"diffuse": [True, False]}, "Mark them as diffuse too"),
    ],
)
def test_errors_name_the_cause(kind, changes, message):
    with pytest.raises(ValueError, match=message):
        stationary(kind, **changes)
