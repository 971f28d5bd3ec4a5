"""Exact diffuse starts, against statsmodels and against a very vague prior in high precision."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import kfjax as kf
from tests import precise
from tests.oracle import assert_fields, random_problem
from tests.transforms import assert_differentiable

TREND = {"A": [[1, 1, 0], [0, 1, 0], [0, 0, 0.6]], "C": [[1, 0, 1], [0.5, 0, -1]]}


def by_statsmodels(model, y):
    A, C, Q, R = (np.array(getattr(model, name)) for name in "ACQR")
    start = Initialization(len(A))
    for i, is_diffuse in enumerate(model.diffuse):
        known = {} if is_diffuse else {"constant": [0], "stationary_cov": [[model.P0[i, i]]]}
        start.set(i, "diffuse" if is_diffuse else "known", **known)
    system = KalmanSmoother(len(C), len(A), transition=A, design=C, state_cov=Q, obs_cov=R)
    system["selection"] = np.eye(len(A))
    system.bind(y.copy())
    system.initialize(start)
    return system.smooth()


def trend_record(level, early_gaps):
    rng = np.random.default_rng(0)
    y = (level + np.arange(14.0))[:, None] * [1, 0.5] + rng.normal(size=(14, 2))
    y[9, 0] = np.nan
    if early_gaps:
        y[0], y[1, 1], y[2] = np.nan, np.nan, np.nan
    return y


@pytest.mark.parametrize("method", ["covariance", "sqrt", "parallel"])
@pytest.mark.parametrize("level, early_gaps", [(0, False), (0, True), (1e7, True)])
@pytest.mark.parametrize("R", [[1, 2], [0, 2]])
@pytest.mark.slow
def test_equals_statsmodels(method, level, early_gaps, R):
    model = kf.Model(**TREND, Q=[0.3, 0.01, 1], R=R, P0=2, diffuse=[True, True, False])
    y = trend_record(level, early_gaps)
    expected, fixed = by_statsmodels(model, y), 3 if early_gaps else 1
    filtered = kf.filter(model, y, method=method)
    assert_allclose(filtered.log_likelihood, expected.llf, 0, 1e-6)
    assert_allclose(filtered.mean, expected.filtered_state.T, 1e-13, 1e-6)
    assert_allclose(filtered.cov[fixed:], expected.filtered_state_cov.T[fixed:], 0, 1e-9)
    assert filtered.cov[fixed - 1, 1, 1] == np.inf and np.isfinite(filtered.cov[:, 2, 2]).all()
    assert np.isnan(filtered.normalized_innovation).sum() == np.isnan(y).sum() + 2
    if method != "parallel":
        smoothed = kf.smooth(model, y, method=method)
        assert_allclose(smoothed.mean, expected.smoothed_state.T, 1e-13, 1e-6)
        assert_allclose(smoothed.cov, expected.smoothed_state_cov.T, 0, 1e-9)


@pytest.mark.slow
def test_every_field_equals_the_limit_of_a_vague_start():
    fields, y, u = random_problem(0, steps=8)
    y[0], y[1, 0] = np.nan, np.nan
    vague = kf.Model(**fields | {"P0": 1e30})
    expected, model = precise.run(vague, y, u), kf.Model(**fields | {"P0": None}, diffuse=True)
    filtered = kf.filter(model, y, u)
    assert_fields(filtered, expected, ("mean", "pred_mean", "gain", "innovation"), 1e-8)
    assert_allclose(filtered.log_likelihood, expected.log_likelihood + 1.5 * np.log(1e30), 1e-10)
    for name in ("cov", "pred_cov", "innovation_cov"):
        limit = getattr(expected, name)
        limit = np.where(abs(limit) > 1e15, np.copysign(np.inf, limit), limit)
        is_fixed = np.isfinite(np.diagonal(limit, axis1=1, axis2=2))
        known = is_fixed[:, None] | is_fixed[..., None] | np.isinf(limit)
        assert_allclose(np.asarray(getattr(filtered, name))[known], limit[known], 1e-8, 1e-8)
    assert_fields(kf.smooth(model, y, u), expected.smoothed, ("mean", "cov", "cross_cov"), 1e-8)


@pytest.mark.slow
def test_a_state_that_the_data_never_fix():
    model = kf.Model(A=np.eye(3), C=[[1, 1, 0], [0, 0, 1]], Q=1, R=1, diffuse=True)
    y = trend_record(0, False)
    filtered, smoothed = kf.filter(model, y), kf.smooth(model, y)
    assert_allclose(filtered.log_likelihood, by_statsmodels(model, y).llf, 1e-10)
    for cov in (filtered.cov, smoothed.cov):
        assert (cov[:, :2, :2] == np.array([[1, -1], [-1, 1]]) * np.inf).all()
        assert np.isfinite(cov[:, 2, 2]).all()
    # The sensors read only what has been fixed, so their forecast is that of the smaller model.
    fixed = kf.Model(A=np.eye(2), C=np.eye(2), Q=np.diag([2, 1]), R=1, diffuse=True)
    expected = kf.forecast(fixed, kf.filter(fixed, y), 3)
    assert_fields(kf.forecast(model, filtered.next, 3), expected, ("y_mean", "y_cov"), 1e-9)
    with pytest.raises(ValueError, match="did not fix every diffuse state"):
        kf.forecast(model.replace(C=[[1, 0, 0], [0, 0, 1]]), filtered.next, 3)


def test_an_unstable_state_without_noise():
    result = kf.filter(kf.Model(A=2, C=1, Q=0, R=1, diffuse=True), np.zeros(3000))
    assert_allclose(result.next.cov, 3, 1e-12)


@pytest.mark.slow
def test_score():
    fields, y, u = random_problem(1, steps=8, varying=False)
    y[0] = np.nan
    model = kf.Model(**fields, diffuse=[True, False, True])
    closed = jax.jit(jax.grad(kf.log_likelihood, (0, 1)))(model, y, u)
    plain = jax.jit(jax.grad(lambda *args: kf.filter(*args).log_likelihood, (0, 1)))(model, y, u)
    for a, b in zip(jax.tree.leaves(closed), jax.tree.leaves(plain), strict=True):
        assert_allclose(a, b, 1e-8, 1e-9)


@pytest.mark.slow
def test_hessian_and_lowering():
    def likelihood(p):
        model = kf.Model(A=[[1, p[0]], [0, 1]], C=[p[1], 0], Q=p[2], R=p[3], diffuse=True)
        return kf.log_likelihood(model, trend_record(0, True)[:, 0])

    assert_differentiable(likelihood, np.array([0.9, 1.2, 0.3, 1.0]))


@pytest.mark.parametrize("lag", [None, pytest.param(2, marks=pytest.mark.slow)])
def test_a_batch_that_shares_its_slopes_equals_a_very_vague_prior(lag):
    fields = TREND | {"Q": [0.3, 0.01, 1], "R": [1, 2]}
    model = kf.Model(**fields, P0=2, diffuse=[True, True, False])
    y = trend_record(1e3, True) + np.random.default_rng(1).normal(size=(120, 14, 2))
    both = jax.vmap(lambda y: (kf.filter(model, y), kf.smooth(model, y, lag=lag)))
    filtered, smoothed = jax.tree.map(lambda leaf: leaf[-1], both(y))
    vague = kf.Model(**fields, P0=[1e30, 1e30, 2])
    assert_allclose(filtered.mean[3:], precise.run(vague, y[-1]).mean[3:], 1e-10, 1e-9)
    expected = precise.run(vague, y[-1, : None if lag is None else 6 + lag]).smoothed
    assert_allclose(smoothed.mean[5], expected.mean[5], 1e-10, 1e-9)
    assert_allclose(smoothed.cov[5], expected.cov[5], 1e-9)
    assert_allclose(filtered.log_likelihood, by_statsmodels(model, y[-1]).llf, 0, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("field", ["filtered_state", "smoothed_state"])
def test_a_batchs_gradient_equals_the_differences_of_statsmodels(field):
    y = trend_record(0, True) + np.random.default_rng(1).normal(size=(120, 14, 2))

    def model(t):
        fields = {"A": t * np.array(TREND["A"]), "Q": t * np.array([0.3, 0.01, 1]), "R": [1, 2]}
        return kf.Model(**TREND | fields, P0=2, diffuse=[True, True, False])

    def loss(t):
        run = kf.filter if field == "filtered_state" else kf.smooth
        return (jax.vmap(lambda y: run(model(t), y).mean)(y)[-1, 3:] ** 2).sum()

    up, down = (getattr(by_statsmodels(model(1 + h), y[-1]), field)[:, 3:] for h in (1e-5, -1e-5))
    assert_allclose(jax.jit(jax.grad(loss))(1.0), (up**2 - down**2).sum() / 2e-5, 1e-6)
