"""Round-off that no single step shows, and memory that a record's length should not cost."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kfjax as kf


@pytest.mark.optimised
@pytest.mark.parametrize("wrap", [lambda run: run, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_a_gain_goes_on_falling_beside_a_vague_direction(wrap):
    model = kf.Model(A=np.eye(2), C=[1, 1], Q=0, R=1, P0=1e7)
    result = wrap(kf.filter)(model, np.random.default_rng(0).normal(size=20_000))
    assert result.ok
    assert_allclose(result.gain.sum((1, 2)), 1 / np.arange(1, 20_001), 1e-6)


@pytest.mark.parametrize("zero, is_stable", [(1.5, False), (0.5, True)])
def test_an_exact_sensor_that_holds_an_unstable_filter_is_flagged(zero, is_stable):
    G = np.array([1, zero])
    model = kf.Model(A=[[0.5, 1], [0, 0]], G=G, C=[1, 0], Q=1, R=0, P0=np.outer(G, G))
    run = kf.simulate(model, jax.random.key(0), 100)
    result = jax.jit(lambda y: kf.filter(model, y, method="covariance"))(run.y)
    assert result.ok == is_stable
    if is_stable:
        assert_allclose(result.mean, run.x, atol=1e-12)
    else:
        with pytest.warns(RuntimeWarning, match="grow at each step"):
            kf.filter(model, run.y)


def _whole(model, y):
    return kf.filter(model, y).mean[-1, 1]


def _cut(model, y):
    return kf.filter(model, y[1:], start=kf.filter(model, y[:1])).mean[-1, 1]


def _by_steps(model, y):
    def step(belief, reading):
        belief = kf.update(model, belief, reading)
        return kf.predict(model, belief), belief.mean[1]

    return jax.lax.scan(step, kf.Gaussian(model.x0, model.P0), y)[1][-1]


def _in_parallel(model, y):
    return kf.filter(model, y, method="parallel").mean[-1, 1]


@pytest.mark.slow
@pytest.mark.parametrize("velocity", [_whole, _cut, _by_steps, _in_parallel])
def test_a_vague_starts_gradient_in_float32_is_right_or_nan(velocity):
    def of_interval(dt, P0):
        model = kf.Model(A=[[1, dt], [0, 1]], C=[1, 0], Q=0.01, R=0.1, P0=P0)
        return velocity(model, np.array([3, 2.5, 2.4, 2, 1.9], np.float32))

    with jax.enable_x64(False):
        slope = jax.jit(jax.grad(of_interval))
        vague, mild = slope(0.1, 1e9), slope(0.1, 100.0)
    right = (of_interval(0.1 + 1e-6, 100.0) - of_interval(0.1 - 1e-6, 100.0)) / 2e-6
    assert_allclose(mild, right, 1e-3)
    assert vague == pytest.approx(27.03, 1e-3) or (np.isnan(vague) and velocity is not _whole)


def workspace(function, *args):
    return jax.jit(function).lower(*args).compile().memory_analysis().temp_size_in_bytes


@pytest.mark.slow
def test_a_long_seasons_likelihood_stores_no_matrix_for_each_step():
    model = kf.models.seasonal(168) + kf.models.trend()
    assert workspace(kf.log_likelihood, model, np.zeros(8760)) < 8760 * 168**2 * 8 / 10


@pytest.mark.slow
def test_the_score_of_many_outputs_stores_no_matrix_for_each_step():
    def likelihood(R, y):
        return kf.log_likelihood(kf.Model(A=0.9, C=np.ones((len(R), 1)), Q=1, R=R, P0=1), y)

    assert workspace(jax.grad(likelihood), np.ones(500), np.ones((2000, 500))) < 2000 * 500 * 8 * 10
    R, y = np.eye(6) + 0.3, np.random.default_rng(0).normal(size=(9, 6))
    slope = jax.grad(lambda t: likelihood(t * R, y))(1.0)
    assert_allclose(slope, (likelihood(R * 1.00001, y) - likelihood(R * 0.99999, y)) / 2e-5, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [700, 701])
def test_a_gradient_ignores_the_steps_that_fill_its_last_window(steps):
    y, R = np.random.default_rng(0).normal(size=steps), np.ones((steps, 1, 1))
    R[-1] = 0  # a step after this one would divide by zero

    def likelihood(r):
        model = kf.Model(A=np.eye(4), C=[1, 0, 0, 0], Q=0, R=r * R, P0=1)
        return kf.log_likelihood(model, y, fading=1.001)

    right = (likelihood(1 + 1e-6) - likelihood(1 - 1e-6)) / 2e-6
    assert_allclose(jax.jit(jax.grad(likelihood))(1.0), right, 1e-6)


@pytest.mark.slow
def test_a_forecast_after_a_long_gap_has_its_gradient_in_float32():
    y = np.cumsum(np.random.default_rng(0).normal(size=200))
    y[100:] = np.nan

    def variance(a):
        model = kf.Model(A=[[1, 1], [0, a]], C=[1, 0], Q=1, R=1, P0=1)
        return kf.forecast(model, kf.filter(model, y), 2).cov[-1, 0, 0]

    right = (variance(1 + 1e-7) - variance(1 - 1e-7)) / 2e-7
    with jax.enable_x64(False):
        assert_allclose(jax.jit(jax.grad(variance))(1.0), right, 1e-3)


@pytest.mark.parametrize("P0", [1e3, 1e7])
def test_a_full_set_of_dummies_is_not_flagged_in_float32(P0):
    y, odd = np.random.default_rng(0).normal(5, size=1000), np.arange(1000) % 2
    X = np.c_[np.ones(1000), odd, 1 - odd]
    with jax.enable_x64(False):
        result = kf.filter(kf.Model(A=np.eye(3), C=X[:, None], Q=0, R=1, P0=P0), y)
    assert result.ok
    assert_allclose(result.mean[-1], np.linalg.lstsq(X, y)[0], 1e-4)


def test_a_failing_subclass_of_a_form_is_named():
    class Broken(type(kf.extend.COVARIANCE)):
        def update_cov(self, system, P, observed, fast):
            return super().update_cov(system, np.nan * P, observed, fast)

    with pytest.raises(ValueError, match="The step Broken gave NaN"):
        kf.filter(kf.Model(A=1, C=1, Q=1, R=1, P0=1), np.zeros(3), method=Broken())
