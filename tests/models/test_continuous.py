import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import kfjax as kf
from tests.transforms import assert_differentiable

TIMES = np.array([0, 0.01, 0.5, 2.5])


def plant(**changes):
    fields = {"A": [[0, 1], [-2, -0.5]], "C": [1, 0], "Q": [0.1, 1], "R": 0.2}
    return kf.ContinuousModel(**(fields | changes))


def van_loan(A, W, dt):
    """`exp(A dt)` and the two integrals, from one block exponential."""
    O, I = np.zeros_like(A), np.eye(len(A))
    blocks = scipy.linalg.expm(dt * np.block([[A, W, I], [O, -A.T, O], [O, O, O]]))
    transition, noise, held = np.split(blocks[: len(A)], 3, axis=1)
    return transition, held, noise @ transition.T


@given(seed=st.integers(0, 2**32 - 1))
def test_every_field_on_uneven_stamps(seed):
    normal = np.random.default_rng(seed).normal
    A, B, G, offset = (
        normal(size=(4, 2, 2)),
        normal(size=(2, 1)),
        normal(size=(2, 1)),
        normal(size=2),
    )
    full = plant(A=A, B=B, G=G, Q=2, N=0.3, D=4, x_offset=offset, y_offset=5, x0=[6, 7], P0=8)
    model = full.discretize(times=TIMES)
    for k, dt in enumerate([0.01, 0.49, 2, 2]):
        transition, held, W = van_loan(A[k], 2 * G @ G.T, dt)
        now = jax.tree.map(np.asarray, model.at(k))
        assert_allclose(now.A, transition, rtol=1e-9)
        assert_allclose(now.G @ now.Q @ now.G.T, W, rtol=1e-9)
        assert_allclose(np.c_[now.B, now.x_offset], held @ np.c_[B, offset], rtol=1e-9)
        assert_allclose(now.G @ now.N, held @ G * 0.3 / dt, rtol=1e-9)
        assert_allclose(now.R, 0.2 / dt)
    for name in "C", "D", "y_offset", "x0", "P0":
        assert_allclose(getattr(model, name), getattr(full, name))


def test_euler():
    model = plant(B=[0, 1], G=[0, 2], Q=3, N=0.1, x_offset=[1, 0]).discretize(0.5, method="euler")
    assert_allclose(model.A, [[1, 0.5], [-1, 0.75]])
    assert_allclose(np.c_[model.B, model.G, model.x_offset], [[0, 0, 0.5], [0.5, 1, 0]])
    assert_allclose(np.r_[model.Q, model.R, model.N].ravel(), [6, 0.4, 0.2])


def test_integers():
    assert_allclose(plant(A=-np.eye(2, dtype=int)).discretize(0.25).A @ np.ones(2), 0.77880078)


@pytest.mark.parametrize(
    "A, dt",
    [
        ([[-494.08845191, 0], [12566.3706, -12566.3706]], 0.5),
        ([[-1e-3, 0], [1e9, -1e9]], 100),
        ([[0, 1e8], [-1e-8, -0.1]], 3),
        ([[0, 1], [-1e4, -1e-3]], 10),
    ],
)
def test_stiff_and_badly_scaled_plants_entry_by_entry(A, dt):
    model, A = plant(A=A).discretize(dt), np.array(A)
    with mpmath.workdps(60):
        transition = mpmath.expm(mpmath.matrix(A) * dt)
        operator = mpmath.matrix(np.kron(A, np.eye(2))) + mpmath.matrix(np.kron(np.eye(2), A))
        W = mpmath.diag([0.1, 1])
        Q = mpmath.lu_solve(operator, list(transition * W * transition.T - W))
    assert_allclose(model.A.ravel(), np.array(list(transition), float), rtol=1e-11)
    assert_allclose(model.Q.ravel(), np.array(list(Q), float), rtol=1e-9)


def test_a_very_long_step_reaches_the_stationary_covariance():
    model = plant().discretize(1e6)
    assert not model.A.any()
    expected = scipy.linalg.solve_continuous_lyapunov(plant().A, -plant().Q)
    assert_allclose(model.Q, expected, rtol=1e-13)


def test_dates_count_in_seconds_and_large_stamps_survive_float32():
    single = jax.tree.map(np.float32, plant(sampled=True))
    dates = pd.Timestamp("2024-03-31 01:59:59", tz="CET") + pd.to_timedelta(TIMES, "s")
    expected = [van_loan(single.A.astype(float), np.eye(2), dt)[0] for dt in (0.01, 0.49, 2, 2)]
    for times in dates, pd.Series(dates), dates - dates[0], list(dates), 1.7e9 + TIMES:
        model = single.discretize(times=times)
        assert model.A.dtype == model.Q.dtype == np.float32 and model.R == single.R
        assert_allclose(model.A, expected, atol=1e-6)


def test_samples_may_share_a_stamp():
    model = jax.tree.map(np.float32, plant(sampled=True)).discretize(times=[0, 1, 1, 2])
    assert_allclose(model.A[1], np.eye(2))
    assert not model.Q[1].any()


def test_vmap_gives_nan_only_for_the_bad_steps():
    dt = np.array([1e-3, 1e4, 0, -1, np.inf])
    batch = jax.vmap(kf.ContinuousModel(A=-1, C=1, Q=2, R=1).discretize)(dt)
    assert_allclose(
        batch.Q.ravel(), [-np.expm1(-2e-3), 1, np.nan, np.nan, np.nan], rtol=1e-14, equal_nan=True
    )


def test_derivatives():
    def loss(p):
        stable = plant(A=p[:4].reshape(2, 2), B=[0, p[4]], Q=p[5], R=p[6])
        model = stable.discretize(p[7])
        return jnp.sum(model.A**2) + model.B.sum() + model.Q.sum() + model.R.sum()

    assert_differentiable(loss, np.array([0, 1, -2, -30, 1, 0.5, 0.2, 0.7]))


@pytest.mark.parametrize(
    "changes, arguments, message",
    [
        ({}, {}, "either the step dt or"),
        ({}, {"dt": 1, "times": TIMES}, "not both"),
        ({}, {"dt": 0}, "dt must be positive"),
        ({}, {"dt": np.nan}, "dt must be finite"),
        ({}, {"dt": TIMES}, "as times="),
        ({}, {"dt": 1, "method": "zoh"}, "method must be"),
        ({}, {"times": [0, 2, 1]}, "fall after index 1"),
        ({}, {"times": [0, 1, 1]}, "strictly increasing"),
        ({}, {"times": [0]}, "at least two"),
        ({}, {"times": pd.to_datetime(["2024-01-01", None])}, "times must be finite"),
        ({"Q": np.ones((3, 2, 2))}, {"times": TIMES}, r"Q has shape \(3, 2, 2\)"),
        ({"A": np.eye(2)}, {"dt": 1e3}, "overflows"),
    ],
)
def test_errors_name_the_cause(changes, arguments, message):
    with pytest.raises(ValueError, match=message):
        plant(**changes).discretize(**arguments)
