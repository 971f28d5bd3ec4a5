import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import kfjax as kf
from tests.oracle import assert_fields, joint_gaussian, random_problem
from tests.transforms import assert_differentiable

TRACKER = kf.Model(A=[[1, 1], [0, 1]], C=[1, 0], G=[0.5, 1], Q=0.01, R=1, P0=4)
Y = np.arange(30) + np.random.default_rng(0).normal(size=30)


def true_cov(estimates, model, y, u):
    """The error's covariance at each step, from the joint distribution, for a linear estimator."""
    (T, m), n, zero = y.shape, len(model.x0), estimates(0 * y)
    weights = [estimates(0 * y + unit.reshape(T, m)) - zero for unit in np.eye(T * m)]
    error = np.hstack([np.eye(T * n, (T + 1) * n), -np.reshape(weights, (T * m, -1)).T])
    mean, cov = joint_gaussian(model, T, u)
    assert_allclose(error @ mean, zero.ravel(), atol=1e-9)
    return (error @ cov @ error.T).reshape(T, n, T, n)[np.arange(T), :, np.arange(T)]


def test_a_schedule_reports_the_true_covariance_of_its_error():
    fields, y, u = random_problem(1, gaps=0.3)
    model, K = kf.Model(**fields), 0.3 * np.random.default_rng(0).normal(size=(len(y), 3, 2))
    result = kf.filter(model, y, u, gain=K)
    assert_allclose(result.gain, K * ~np.isnan(y)[:, None])
    expected = true_cov(lambda y: kf.filter(model, y, u, gain=K).mean, model, y, u)
    assert_allclose(result.cov, expected, 1e-9, 1e-9)
    with pytest.raises(ValueError, match="schedule of gains, which has run out"):
        kf.filter(model, y, u, start=result)


@pytest.mark.parametrize("diffuse", [False, True])
def test_it_is_the_alpha_beta_filter(diffuse):
    result = kf.filter(TRACKER.replace(diffuse=diffuse), Y, gain=[0.5, 0.1])
    x = v = 0
    for k, reading in enumerate(Y):
        x, v = x + 0.5 * (reading - x), v + 0.1 * (reading - x)
        assert_allclose(result.mean[k], [x, v], 1e-12)
        x += v
    assert (
        result.ok and np.isinf(result.cov[1:]).all() == np.isinf(result.next.cov).all() == diffuse
    )
    assert np.isneginf(result.log_likelihood) == diffuse


def test_a_deadbeat_gain_forgets_even_a_diffuse_start():
    vague, known = (kf.filter(TRACKER.replace(diffuse=d), Y, gain=[1, 1]) for d in (True, False))
    assert np.isinf(vague.cov[0, 1, 1])
    assert_allclose(vague.cov[1:], known.cov[1:], 1e-12)


@pytest.mark.parametrize("kind", [kf.Model, kf.ContinuousModel])
def test_the_steady_state_solves_lyapunovs_equation(kind):
    fields, *_ = random_problem(2, varying=False)
    A, C, G, Q, R, N = (fields[name] for name in "ACGQRN")
    model = kind(**fields)
    K = 0.9 * np.asarray(kf.steady_state(model).gain)
    steady, L = kf.steady_state(model, gain=K), A @ K if kind is kf.Model else K
    noise = np.hstack([G, -L]) @ np.block([[Q, N], [N.T, R]]) @ np.hstack([G, -L]).T
    if kind is kf.Model:
        assert_allclose(steady.pred_cov, scipy.linalg.solve_discrete_lyapunov(A - L @ C, noise))
        y, u = np.random.default_rng(0).normal(size=(300, 2)), np.ones((300, model.B.shape[1]))
        run = kf.filter(model, y, u, gain=K)
        assert_allclose(run.cov[-1], steady.cov)
        assert_allclose(steady.observer.simulate(np.hstack([y, u]))[-1], run.mean[-1])
    else:
        assert_allclose(steady.cov, scipy.linalg.solve_continuous_lyapunov(A - L @ C, -noise))


def test_an_unstable_observer_has_no_steady_state():
    with pytest.raises(ValueError, match=r"observer is unstable.*eigenvalue -2"):
        kf.steady_state(kf.Model(A=1, C=1, Q=1, R=1), gain=3)
    oks = jax.vmap(lambda K: kf.steady_state(TRACKER, gain=K).ok)(jnp.array([[0.5, 0.1], [3, 0]]))
    assert oks.tolist() == [True, False]
    with pytest.raises(ValueError, match="is unstable"):
        kf.filter(TRACKER, np.ones(1000), gain=[4, 1])


@pytest.mark.slow
def test_a_tuned_constant_gain_is_the_steady_kalman_gain():
    def loss(p):
        return jnp.trace(kf.steady_state(TRACKER, **p).cov)

    tuned = kf.tune_parameters(loss, {"gain": np.array([[0.9], [0.5]])})
    assert_allclose(tuned.params["gain"], kf.steady_state(TRACKER).gain, 1e-5)


@pytest.mark.slow
def test_derivatives_for_a_batch_and_the_likelihood():
    records = np.stack([Y[:6], Y[6:12], Y[12:18]])

    def loss(K):
        runs = jax.vmap(lambda y: kf.filter(TRACKER, y, gain=K))(records)
        return (runs.mean**2).mean() + runs.cov.sum() + kf.log_likelihood(TRACKER, Y[:6], gain=K)

    assert_differentiable(loss, np.array([0.5, 0.1]), hessian=False)


@pytest.mark.slow
def test_a_nonlinear_model_behind_a_gate_takes_a_schedule():
    A, y = np.asarray(TRACKER.A), np.where(np.arange(30) == 20, 1e3, Y)
    plant = kf.NonlinearModel(
        f=lambda x, u: A @ x, h=lambda x, u: x[:1], G=TRACKER.G, Q=0.01, R=1, x0=[0, 0], P0=4
    )
    K = np.linspace([[0.8], [0.3]], [[0.4], [0.1]], 30)
    expected = kf.filter(TRACKER, np.where(y == 1e3, np.nan, y), gain=K)
    assert_fields(kf.filter(plant, y, gain=K, robust=kf.Gate()), expected, ("mean", "cov"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gain": [1, 2, 3]}, r"gain has shape \(3,\)"),
        ({"gain": np.ones((4, 2, 1))}, "one entry for each step"),
        ({"gain": [1, np.nan]}, "gain must be finite"),
        ({"gain": [1, 1], "fading": 1.1}, "give them or gain"),
        ({"gain": [1, 1], "adapt": kf.Adaptive()}, "give them or gain"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        kf.filter(TRACKER, Y, **options)
