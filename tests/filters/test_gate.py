"""The gate refuses spikes, costs little on clean data, and lets go."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kfjax as kf
from tests.oracle import FILTERED, SMOOTHED, assert_fields, oracle
from tests.transforms import gappy, plant, table

GATE, STEPS = kf.Gate(), 4000
A = np.kron(np.eye(2), [[1, 1], [0, 1]])
TRACKER = kf.Model(A=A, C=np.eye(4)[::2], Q=[1e-3, 1e-2] * 2, R=1, P0=10)


@pytest.fixture(scope="module")
def run():
    x = np.asarray(kf.simulate(TRACKER, jax.random.key(0), STEPS).x)
    rng = np.random.default_rng(0)
    y = x[:, ::2] + rng.normal(size=(STEPS, 2))
    spikes = (rng.random(y.shape) < 0.03) * rng.choice([-30, 30], y.shape)
    return x, y, spikes


def error(result, x):
    return np.mean((np.asarray(result.mean) - x)[:, ::2] ** 2)


def test_spikes_cost_little_more_than_gaps(run):
    x, y, spikes = run
    gated = kf.filter(TRACKER, y + spikes, robust=GATE)
    told = kf.filter(TRACKER, np.where(spikes, np.nan, y))
    assert error(gated, x) < 1.1 * error(told, x)
    outlier = np.asarray(gated.outlier)
    assert outlier[spikes != 0].all() and outlier[spikes == 0].mean() < 3e-3


def test_clean_data_cost_little(run):
    x, y, _ = run
    assert error(kf.filter(TRACKER, y, robust=GATE), x) < 1.03 * error(kf.filter(TRACKER, y), x)


def steps_lost(result, truth, limit=3):
    return int((abs(np.asarray(result.mean)[:, 0] - truth) > limit).sum())


@pytest.mark.parametrize("start", [0, 1000])
@pytest.mark.parametrize("size", [8, 40, 1e4])
def test_it_lets_go_after_a_jump_or_a_wrong_start(run, start, size):
    x, y, _ = run
    jump = size * (np.arange(STEPS) >= start)
    gated, plain = (kf.filter(TRACKER, y + np.outer(jump, [1, 0]), robust=r) for r in (GATE, None))
    assert steps_lost(gated, x[:, 0] + jump) <= steps_lost(plain, x[:, 0] + jump) + 5


def test_the_gate_is_wider_just_after_a_refusal():
    y = np.zeros((40, 2))
    y[[20, 30, 31], 0] = 7, 50, 7  # 7 is about five deviations
    assert np.argwhere(kf.filter(TRACKER, y, robust=GATE).outlier).tolist() == [[20, 0], [30, 0]]


@pytest.mark.slow
def test_a_wrong_heading_never_locks_it_out():
    def f(x, u):
        return x + 15 * jnp.array([jnp.cos(x[2]), jnp.sin(x[2]), 0])

    y = np.outer(15.0 * np.arange(200), [1, 0])
    car = kf.NonlinearModel(f=f, h=lambda x, u: x[:2], Q=[1, 1, 1e-3], R=0.1, x0=[0, 0, 0], P0=1)

    def lost(heading, robust):
        model = car.replace(x0=[0, 0, heading], P0=[1, 1, 0.1])
        return (abs(kf.filter(model, y, robust=robust).mean[:, :2] - y).max(1) > 3).sum()

    headings = jnp.radians(jnp.arange(-175.0, 180, 5))
    gated, plain = (jax.vmap(lambda h, r=r: lost(h, r))(headings) for r in (GATE, None))
    assert (gated <= plain + 10).all()


def test_a_state_that_nothing_observes_is_untouched():
    model = kf.Model(A=np.eye(2), C=[1, 0], Q=1e-4, R=1, P0=1)
    result = kf.filter(model, np.tile(np.repeat([0.0, 30], 20), 10), robust=GATE)
    assert_allclose(result.next.cov[1, 1], 1.04)


def test_a_dead_sensor_does_not_open_the_gate_for_another(run):
    _, y, spikes = run
    y = np.stack([1e3 * np.random.default_rng(0).normal(size=STEPS), (y + spikes)[:, 1]], 1)
    assert np.asarray(kf.filter(TRACKER, y, robust=GATE).outlier)[spikes[:, 1] != 0, 1].mean() > 0.9


@pytest.mark.slow
def test_groups_are_refused_together_and_recover_false_never_opens():
    y, _ = short_record()
    grouped = kf.filter(TRACKER, y, robust=kf.Gate(groups=[[0, 1]]))
    assert np.argwhere(grouped.outlier).tolist() == [[4, 0], [4, 1], [7, 0], [7, 1]]
    jump = np.repeat([[0.0, 0], [500, 0]], 20, axis=0)
    assert kf.filter(TRACKER, jump, robust=kf.Gate(recover=False)).outlier[20:, 0].all()


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "offset"), [(np.float64, 5.4e6), (np.float32, 3000)])
def test_a_diffuse_result_does_not_depend_on_the_origin(dtype, offset):
    model = jax.tree.map(lambda leaf: leaf.astype(dtype), TRACKER.replace(diffuse=True))
    y = np.random.default_rng(0).normal(size=(30, 2)).astype(dtype)
    y[:10, 1] = np.nan
    moved = kf.filter(model, y + np.array([0, offset], dtype), robust=GATE)
    assert not moved.outlier.any()
    assert_allclose(moved.log_likelihood, kf.log_likelihood(model, y), rtol=1e-3)


def test_the_largest_float32_is_refused_like_any_spike():
    model = jax.tree.map(lambda leaf: leaf.astype(np.float32), TRACKER)
    y = np.random.default_rng(0).normal(size=(120, 2)).astype(np.float32) / 2
    for steps in [100], [0, 1], [50, 51, 52, 53, 54, 55]:  # the last two find the gate open
        filled = y.copy()
        filled[steps, 0] = 3.4e38
        refused = np.argwhere(kf.filter(model, filled, robust=GATE).outlier)
        assert refused.tolist() == [[k, 0] for k in steps]


def short_record():
    y = np.random.default_rng(1).normal(size=(12, 2))
    y[4, 0], y[7], y[9, 1] = 50, [-40, 1e9], np.nan
    return y, abs(y) > 10


@pytest.mark.parametrize("method", ["auto", pytest.param("sqrt", marks=pytest.mark.slow)])
def test_a_refused_reading_is_a_gap(method):
    y, spikes = short_record()
    expected = oracle(TRACKER, np.where(spikes, np.nan, y))
    filtered, smoothed = (f(TRACKER, y, robust=GATE, method=method) for f in (kf.filter, kf.smooth))
    assert_fields(filtered, expected, FILTERED[:-1])
    assert_fields(smoothed, expected.smoothed, SMOOTHED)
    assert_array_equal(filtered.outlier, spikes)
    assert_array_equal(smoothed.outlier, spikes)
    assert_allclose(smoothed.log_likelihood, filtered.log_likelihood, 1e-12)
    assert filtered.log_likelihood < expected.log_likelihood


@pytest.mark.slow
def test_a_diffuse_start():
    (y, spikes), model = short_record(), TRACKER.replace(diffuse=True)
    result = kf.filter(model, y + 1e5, robust=GATE)
    assert_array_equal(result.outlier, spikes)
    assert_allclose(result.mean, kf.filter(model, np.where(spikes, np.nan, y + 1e5)).mean, 1e-9)


@pytest.mark.parametrize("start", [{"P0": 1e6}, pytest.param({}, marks=pytest.mark.slow)])
def test_a_spike_that_goes_in_unchecked_does_not_turn_the_gate_against_good_readings(start):
    model, truth = kf.models.constant_velocity(1, **start), np.arange(40.0)
    y = truth + np.random.default_rng(0).normal(size=40)
    for k in range(6):
        spiked = y + 1000 * (truth == k)
        gated, plain = (
            abs(np.asarray(kf.filter(model, spiked, robust=r).mean)[:, 0] - truth)
            for r in (GATE, None)
        )
        assert (gated <= plain + 3).all()
        assert k < 3 or gated.max() < 5


@pytest.mark.slow
def test_a_spike_in_the_first_fixes_of_a_drive_with_a_wrong_heading():
    def f(x, u):
        return x + u[0] * jnp.array([jnp.cos(x[2]), jnp.sin(x[2]), 0])

    speed = np.minimum(1 + 2.0 * np.arange(40), 11)
    truth = np.outer(speed.cumsum() - speed, [0.6, 0.8])
    rest = {"Q": [1, 1, 1e-3], "R": 0.1, "x0": [0, 0, 3.1], "P0": [1, 1, 0.1]}
    car = kf.NonlinearModel(f=f, h=lambda x, u: x[:2], **rest)
    for k in range(8):
        y = truth + np.outer(np.arange(40) == k, [-700, 700])
        result = kf.filter(car, y, speed, robust=GATE)
        assert result.outlier[k].all() and abs(result.mean[:, :2] - truth).max() < 60


def by_turns(sensors, y, between=False):
    """The means from updating with each sensor's own model, with or without time between them."""
    belief, means = kf.Gaussian(sensors[0].x0, sensors[0].P0), []
    for row in y:
        for sensor, reading in zip(sensors, row, strict=True):
            belief = kf.update(sensor, belief, reading, robust=GATE)
            belief = kf.predict(sensor, belief) if between else belief
        means.append(belief.mean)
        belief = kf.predict(sensors[0], belief)
    return np.array(means)


@pytest.mark.parametrize(("noises", "between"), [((1, 1), False), ((1, 2), True)])
@pytest.mark.parametrize("stuck", [0, 1])
def test_sensors_with_their_own_models_outvote_one_that_sticks(noises, between, stuck):
    sensors = [kf.Model(A=1, C=1, Q=0.01, R=R, P0=1) for R in noises]
    y = np.random.default_rng(0).normal(size=(40, 2)) / 2
    y[10:, stuck] = 1000
    means = by_turns(sensors, y, between)
    assert abs(means).max() < 1
    if not between:
        both = sensors[0].replace(C=[[1], [1]], R=noises)
        assert_allclose(means, oracle(both, np.where(y == 1000, np.nan, y)).mean, atol=1e-9)
        assert_allclose(by_turns(sensors, np.repeat([[0.0, 0], [50, 50]], 30, 0))[-1], 50, 0.05)


@pytest.mark.slow
def test_sensors_of_different_states_count_their_refusals_apart():
    both = kf.Model(A=np.eye(2), C=np.eye(2), Q=0.1, R=1, P0=1)
    y = np.random.default_rng(0).normal(size=(60, 2)) / 2
    y[20:, 0] += 40
    y[[25, 28], 1] = 90
    y[1::2, 0] = np.nan
    sensors = [both.replace(C=row, R=1) for row in np.eye(2)]
    assert_allclose(by_turns(sensors, y), kf.filter(both, y, robust=GATE).mean, atol=1e-9)


def test_a_sensor_outvotes_one_that_is_read_at_other_steps():
    y = np.where(np.eye(2)[np.arange(60) % 2], 0.0, np.nan)
    y[20:, 1] += 1000
    result = kf.filter(kf.Model(A=1, C=[[1], [1]], Q=0.01, R=1, P0=1), y, robust=GATE)
    assert_array_equal(result.outlier, y > 1)


def test_other_sensors_outvote_a_failed_one():
    model = kf.Model(A=1, C=np.ones((3, 1)), Q=1e4, R=1, P0=1e4)
    y = np.random.default_rng(0).normal(size=(30, 3)) / 2
    y[10:, 1] += 20  # well within the prediction's own spread
    result = kf.filter(model, y, robust=GATE)
    assert_array_equal(result.outlier, y > 10)
    assert abs(np.asarray(result.mean)).max() < 1.5


@pytest.mark.slow
def test_pieces_and_single_steps_remember_refusals():
    y = np.random.default_rng(2).normal(size=(40, 2))
    y[20:, 0] += 40
    whole = kf.filter(TRACKER, y, robust=GATE)
    assert np.flatnonzero(whole.outlier[:, 0]).tolist() == [20, 21, 22]
    first = kf.filter(TRACKER, y[:22], robust=GATE)
    rest = kf.filter(TRACKER, y[22:], robust=GATE, start=first.next)
    assert_allclose(rest.mean, whole.mean[22:], 1e-9)

    def step(belief, y):
        belief = kf.update(TRACKER, belief, y, robust=GATE)
        return kf.predict(TRACKER, belief), (belief.mean, belief.outlier)

    means, outliers = jax.lax.scan(step, kf.Gaussian(TRACKER.x0, TRACKER.P0), y)[1]
    assert_allclose(means, whole.mean, 1e-9, 1e-9)
    assert_array_equal(outliers, whole.outlier)


def test_it_lets_go_when_two_channels_are_wrong_together():
    # P is long and thin, so each reading is far more surprising given the other than alone.
    P = np.array([[1, 0.999], [0.999, 1]])
    model = kf.Model(A=np.eye(2), C=np.eye(2), Q=1e-3 * P, R=1e-4, P0=P)
    result = kf.filter(model, np.tile([1.0, -1.0], (30, 1)), robust=GATE)
    assert_allclose(result.mean[15], [1, -1], atol=0.05)


def test_bad_input():
    with pytest.raises(ValueError, match="between 0 and 1"):
        kf.Gate(false_alarm=1)
    with pytest.raises(ValueError, match=r"robust=kf.Gate\(\)"):
        kf.filter(TRACKER, np.ones((3, 2)), robust=True)
    for groups, cause in ([0, 1], "lists of channels"), ([[0, 2]], "range"), ([[0], [0]], "twice"):
        with pytest.raises(ValueError, match=cause):
            kf.filter(TRACKER, np.ones((3, 2)), robust=kf.Gate(groups=groups))
    with pytest.raises(ValueError, match="no gate"):
        kf.filter(TRACKER, np.ones((3, 2)), robust=GATE, method="parallel")


def gated(theta, y):
    y = gappy(y).at[1, 0].set(40 + y[1, 0])
    return kf.log_likelihood(plant(theta), y, robust=GATE, method="covariance")


test_transformations = table(gate=gated)


@pytest.mark.slow
def test_a_spike_that_a_wrong_heading_lets_in_does_not_lock_good_fixes_out():
    def f(x, u):
        return x + 10 * jnp.array([jnp.cos(x[2]), jnp.sin(x[2]), 0])

    fields = {"f": f, "h": lambda x, u: x[:2], "Q": [1, 1, 1e-3], "R": 0.1, "P0": [1, 1, 0.1]}
    car, path = kf.NonlinearModel(**fields, x0=[0, 0, 1.0]), np.outer(np.arange(20), [10.0, 0])
    ratios = []
    for k in range(1, 7):
        for angle in range(6):
            y = path.copy()
            y[k] += 30 * np.array([np.cos(angle), np.sin(angle)])
            runs = (kf.filter(car, y, robust=robust) for robust in (kf.Gate(), None))
            gated, plain = (np.linalg.norm(np.asarray(run.mean)[:, :2] - path) for run in runs)
            ratios.append(gated / plain)
    assert max(ratios) < 1.1
