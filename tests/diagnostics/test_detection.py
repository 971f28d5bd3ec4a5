import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import chi2

import kfjax as kf
from experiments import faults as study
from experiments import nile_fault
from kfjax._core.chi_square import chi_square_quantile
from kfjax._diagnostics.observability import distinguishable
from tests.fault_problems import random_faulty_problem, stacked
from tests.oracle import joint_gaussian
from tests.transforms import assert_differentiable

STEPS = 60
PLANT, DRIFTS = study.tanks()
U = np.ones(STEPS)


def dense_statistic(model, faults, y, u):
    """`f' Σ⁺ f` and the rank of Σ, with f written out as a linear function of all of y."""
    (steps, m), n, p = y.shape, len(model.x0), len(faults.f0)
    cov = joint_gaussian(stacked(model, faults, steps), steps, u)[1]
    mean, healthy = joint_gaussian(model, steps, u)
    seen, outcomes = np.flatnonzero(~np.isnan(y.ravel())), []
    for k in range(steps):
        rows = seen[seen < (k + 1) * m] - steps * m
        fault = k * (n + p) + n + np.arange(p)
        weights = np.linalg.solve(cov[np.ix_(rows, rows)], cov[np.ix_(rows, fault)]).T
        f = weights @ (y.ravel()[rows] - mean[rows])
        spread = weights @ healthy[np.ix_(rows, rows)] @ weights.T
        rank = np.linalg.matrix_rank(spread, rtol=1e-12)
        outcomes.append((f @ np.linalg.pinv(spread, rtol=1e-12) @ f, rank))
    return np.transpose(outcomes)


def healthy_runs(model, runs, seed=0):
    """Records drawn by dense algebra, with gaps of their own and an outage that they share."""
    rng, (mean, cov) = np.random.default_rng(seed), joint_gaussian(model, STEPS, U)
    rows = slice(-2 * STEPS, None)
    y = rng.multivariate_normal(mean[rows], cov[rows, rows], runs, method="cholesky")
    y = np.where(rng.random(y.shape) < 0.15, np.nan, y).reshape(runs, STEPS, 2)
    y[:, 30:36] = np.nan
    return y


HEALTHY = healthy_runs(PLANT, 8000)


@jax.jit
def detect_all(model, faults, ys, rate):
    return jax.vmap(lambda y: kf.detect_faults(model, faults, y, U, false_alarm=rate))(ys)


@given(seed=st.integers(0, 10**6))
def test_the_statistic_equals_dense_algebra(seed):
    fields, fault_fields, y, u = random_faulty_problem(seed)
    model, faults = kf.Model(**fields), kf.Faults(**fault_fields)
    result = kf.detect_faults(model, faults, y, u, false_alarm=0.2)
    statistic, rank = dense_statistic(model, faults, y, u)
    assert_allclose(result.statistic, statistic, 1e-8, 1e-10)
    assert_allclose(result.degrees_of_freedom, rank)
    assert_allclose(result.threshold, chi2.isf(0.2, np.maximum(rank, 1)), 1e-12)
    assert_allclose(result.alarm, statistic > result.threshold)


@pytest.mark.parametrize(
    "changes",
    [{}, {"Q": 0, "P0": 100}, {"P0": 0, "A": 0.5 * np.eye(2)}, {"P0": np.ones((2, 2)), "Q": 0}],
    ids=["drifts", "vague biases", "fading faults", "one bias in two places"],
)
@pytest.mark.slow
def test_the_false_alarm_rate_holds_at_every_step(changes):
    for rate in (0.1, 0.01):
        result = jax.device_get(detect_all(PLANT, DRIFTS.replace(**changes), HEALTHY, rate))
        tested = result.degrees_of_freedom > 0
        assert tested[:, 4:].mean() > 0.999 and not result.alarm[~tested].any()
        assert_allclose(result.alarm[:2000].mean(), rate, rtol=0.25)
        expected = rate * tested.sum(0)
        assert (abs(result.alarm.sum(0) - expected) <= 4 * np.sqrt(expected)).all()


@pytest.mark.slow
def test_float32_with_a_vague_start():
    model = PLANT.replace(P0=1e4)
    result = kf.detect_faults(
        *jax.tree.map(lambda a: np.asarray(a, "float32"), (model, DRIFTS, HEALTHY[0], U))
    )
    assert result.statistic.dtype == result.threshold.dtype == "float32"
    expected = detect_all(model, DRIFTS, HEALTHY, 0.01)
    assert_allclose(result.statistic, expected.statistic[0], 2e-3, 1e-4)
    assert_allclose(result.threshold, expected.threshold[0], 1e-5)


@pytest.mark.parametrize("channel", [0, 1])
@pytest.mark.slow
def test_a_growing_fault_is_found_and_named(channel):
    size = 0.02 * np.maximum(np.arange(STEPS) - 10, 0)
    pushed, calm = (joint_gaussian(PLANT, STEPS, u)[0][-2 * STEPS :] for u in (U - size, U))
    effect = [size[:, None] * [0, 1], (pushed - calm).reshape(STEPS, 2)][channel]
    result = jax.device_get(detect_all(PLANT, DRIFTS, HEALTHY + effect, 0.01))
    assert result.alarm[:, -1].mean() > 0.99
    assert (result.channel[:, -1] == channel).mean() > 0.99


def test_a_ramp_is_blamed_on_its_offset():
    ramps = kf.Faults.ramp(PLANT, sensors=1, actuators=0, slope_P0=1e-4)
    y = HEALTHY[0] + 0.02 * np.arange(STEPS)[:, None] * [0, 1]
    result = kf.detect_faults(PLANT, ramps, y, U)
    assert result.channel[0] == -1 and set(np.asarray(result.channel[1:])) <= {0, 1}
    assert result.alarm[-20:].all() and not result.channel[-20:].any()
    assert "the last at step 59 (fault 0)" in repr(result)


def test_the_nile_drops_soon_after_1899():
    assert 1899 <= nile_fault.first_alarm(0.1, 0.01) <= 1903


def test_a_diffuse_level_does_not_move_the_statistic():
    river = nile_fault.river()
    near, far = (kf.detect_faults(*river, nile_fault.FLOW + shift) for shift in (0, 1e6))
    assert_allclose(far.statistic, near.statistic, 1e-8)
    # In the first year that can hold a drift, the test compares it with the mean of all before.
    flow, R = nile_fault.FLOW, river[0].R.item()
    assert_allclose(near.statistic[21], (flow[21] - flow[:21].mean()) ** 2 / (R * (1 + 1 / 21)))


def test_faults_that_can_never_alarm_are_reported():
    faults = kf.Faults.ramp(PLANT, sensors=1, actuators=0, slope_P0=1e-4)
    frozen = faults.replace(Q=0 * np.asarray(faults.Q), P0=0)
    with pytest.warns(UserWarning, match="no alarm could be raised") as caught:
        assert not kf.detect_faults(PLANT, frozen, HEALTHY[0], U).alarm.any()
    assert caught[0].filename == __file__


def test_faults_that_look_like_the_state_are_reported():
    model = PLANT.replace(A=np.diag([0.5, 1]))
    faults = kf.Faults.ramp(model, sensors=1, actuators=0, slope_P0=1e-4)
    with pytest.warns(UserWarning, match=r"index \[0\] cannot be told apart from the state"):
        result = kf.detect_faults(model, faults, HEALTHY[0], U)
    assert result.ok and result.distinguishable.tolist() == [False, True, True, True]


@pytest.mark.parametrize(
    ("A", "C", "E", "F", "expected"),
    [
        (PLANT.A, np.eye(2), np.zeros((2, 2)), np.eye(2), [True, True]),
        ([[1, 0.1], [0, 1]], np.eye(2), np.zeros((2, 2)), np.eye(2), [False, True]),
        ([[1, 0.1], [0, 1]], [[0, 1], [0, 1]], [[0, 0], [1, 0]], [[0, 0], [0, 1]], [True, True]),
        (PLANT.A, [[1, 0], [0, 0]], [[1, 0], [0, 0]], [[0, 1], [0, 0]], [False, False]),
        (PLANT.A, np.eye(2), [[1, 0], [0, 0]], np.zeros((2, 2)), [True, False]),
    ],
    ids=["stable", "integrator", "hidden state", "two faults, one sensor", "no effect"],
)
def test_which_faults_can_be_told_apart(A, C, E, F, expected):
    model, faults = PLANT.replace(A=A, C=C), DRIFTS.replace(to_state=E, to_output=F)
    varying = model.replace(A=np.tile(model.A, (9, 1, 1)))
    assert distinguishable(model, faults).tolist() == expected
    assert jax.jit(distinguishable)(model, faults).tolist() == expected
    assert distinguishable(varying, faults).tolist() == expected


@given(seed=st.integers(0, 10**6), p=st.integers(2, 4))
def test_three_sensors_tell_three_biases_apart_in_any_units(seed, p):
    rng = np.random.default_rng(seed)
    x, f = 10 ** rng.uniform(-6, 6, 20), 10 ** rng.uniform(-6, 6, p)
    A = x[:, None] * rng.normal(size=(20, 20)) / 9 / x
    model = kf.Model(A=A, C=rng.normal(size=(3, 20)) / x, Q=1, R=1)
    faults = kf.Faults(A=np.eye(p), Q=0, P0=1, to_state=x[:, None] * rng.normal(size=(20, p)) / f)
    assert distinguishable(model, faults).tolist() == p * [p <= 3]


@pytest.mark.parametrize("rate", [1e-30, 1e-6, 0.5, 0.999])
def test_the_threshold_equals_scipys(rate):
    degrees = np.array([1.0, 2, 3, 64, 500])
    limit = jax.jit(chi_square_quantile, static_argnames="upper")
    assert_allclose(limit(rate, degrees, upper=True), chi2.isf(rate, degrees), 1e-11)


@pytest.mark.slow
def test_a_wrong_rate_raises_or_fails():
    for rate in (0, 1, np.nan, [0.1, 0.2]):
        with pytest.raises(ValueError, match="false_alarm"):
            kf.detect_faults(PLANT, DRIFTS, HEALTHY[0], U, false_alarm=rate)
    result = jax.device_get(detect_all(PLANT, DRIFTS, HEALTHY, 1.5))
    assert not result.ok.any() and np.isnan(result.statistic).all()


@pytest.mark.slow
def test_derivatives_and_lowering():
    def margin(values):
        model = kf.Model(A=0.9, C=1, Q=values[0], R=1, P0=1)
        faults = kf.Faults.drift(model, sensors=0, Q=values[1])
        result = kf.detect_faults(model, faults, [1, np.nan, 3, 2], false_alarm=values[2])
        return jnp.sum(result.statistic - result.threshold)

    assert_differentiable(margin, np.array([0.5, 0.2, 0.1]), hessian=False)
