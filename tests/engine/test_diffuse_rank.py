"""Which diffuse states the data fix: round-off is no information, and no information is lost."""

import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import kfjax as kf
from tests import precise

UNDECIDED = "cannot be told from round-off"
Y = np.array([1.0, 3, 2, 5, 3, 4, 4, 7])


def diffuse(dtype=float, **fields):
    return kf.Model(**{k: np.asarray(v, dtype) for k, v in fields.items()}, diffuse=True)


def limit(model, y):
    """The results for a very vague start in 80 digits, if the data fix every state."""
    result = precise.run(model.replace(diffuse=False, P0=1e30), y)
    result.log_likelihood += len(model.x0) / 2 * np.log(1e30)
    return result


def rotation(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_round_off_in_A_is_no_information(dtype, tolerance):
    def season(e, unit, Q):
        A = [[1, 0, 0], [0, -1, e / unit], [0, -e * unit, -1]]
        return diffuse(dtype, A=A, C=[1, 1, 0], Q=[0.1, Q, Q * unit**2], R=1)

    y = Y.astype(dtype)
    for unit, Q in [(1, 0.1), (1e-4, 0.1), (1e4, 0.1), (1, 0), (100, 0)]:
        rounded, exact = season(np.sin(dtype(np.pi)), unit, Q), season(0, unit, Q)
        for function in (kf.filter, kf.smooth):
            result, expected = function(rounded, y), function(exact, y)
            assert_allclose(result.log_likelihood, expected.log_likelihood, tolerance)
            assert_allclose(result.mean[:, :2], expected.mean[:, :2], 0, 10 * tolerance)
            assert (np.isinf(result.cov) == np.isinf(expected.cov)).all()
    result = kf.filter(season(np.sin(dtype(np.pi)), 1, 0.1), y)
    assert_allclose([result.log_likelihood, *result.mean[-1, :2]], [-14.817, 4.279, 1.183], 0, 1e-3)


@pytest.mark.slow
def test_a_quarter_turn_that_is_read_every_other_step():
    y = np.where(np.arange(8) % 2, np.nan, Y)
    models = (
        diffuse(A=scipy.linalg.block_diag(1, A), C=[1, 1, 0], Q=0.1, R=1)
        for A in (rotation(np.pi / 2), rotation(np.pi / 2).round())
    )
    result, expected = (kf.filter(model, y) for model in models)
    assert_allclose(result.log_likelihood, expected.log_likelihood, 1e-12)
    assert np.isinf(result.cov[-2, 2, 2])


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_an_offset_in_C_hides_nothing_or_is_flagged(dtype):
    k, solved = np.arange(100), []
    y = (k / 100).astype(dtype)
    for offset in (0, 20, 2e3, 2e5, 2e8, 2e11):
        C = np.stack([k**0, offset + k / 365], 1)[:, None]
        if offset * np.finfo(dtype).eps > 0.01:  # the regressor itself is lost in its offset
            continue
        model = diffuse(dtype, A=np.eye(2), C=C, Q=0, R=1e-4)
        try:
            result = kf.filter(model, y)
        except ValueError as error:
            assert "Centre" in str(error)
            assert dtype == np.float64 or not jax.jit(lambda *a: kf.filter(*a).ok)(model, y)
            continue
        solved.append(offset)
        assert_allclose(result.log_likelihood, 357.34, 0, 0.01)
        assert_allclose(result.mean[-1, 1], 3.65, 1e-4)
    assert max(solved) >= (2e8 if dtype == np.float64 else 20)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("A", [[[1.7, -0.7], [1, 0]], [[1, 1], [0, 0.3]], [[0.2, 0], [0, 1]]])
@pytest.mark.slow
def test_a_mode_that_dies_out_in_a_leading_gap_is_right_or_flagged(A, dtype):
    model = diffuse(dtype, A=A, C=[1, A[0][1] == 0], Q=1, R=1)
    at_once = limit(model, Y).log_likelihood
    for gap in (3, 30, 60, 150, 900):
        y = np.concatenate([np.full(gap, np.nan), Y]).astype(dtype)
        try:
            result = kf.filter(model, y)
        except ValueError as error:
            assert UNDECIDED in str(error) and gap > 3
            if dtype == np.float32:
                with pytest.raises(ValueError, match=UNDECIDED):
                    kf.log_likelihood(model, y)
            continue
        # The gap only changes the volume that the unit prior gives the start.
        assert_allclose(result.log_likelihood, at_once - gap * np.log(np.linalg.det(A)), 0, 2e-3)


@pytest.mark.slow
def test_a_slow_season_whose_first_readings_are_nearly_alike():
    turns = [rotation(2 * np.pi * j / 120) for j in (1, 2, 3)]
    fields = {"A": scipy.linalg.block_diag(1, *turns), "C": [1] + 3 * [1, 0], "Q": 1e-4, "R": 1}
    y = 5 + np.sin(np.arange(150) / 19) + np.random.default_rng(0).normal(size=150)
    single = kf.filter(diffuse(np.float32, **fields), y.astype(np.float32))
    vague = kf.filter(kf.Model(**fields, P0=1e9), y, method="sqrt")
    assert_allclose(single.log_likelihood, vague.log_likelihood + 3.5 * np.log(1e9), 0, 1e-3)
    assert_allclose(single.mean[100:], vague.mean[100:], 0, 2e-3)


@pytest.mark.parametrize("dtype", [pytest.param(np.float64, marks=pytest.mark.slow), np.float32])
@pytest.mark.slow
def test_regressors_that_are_truly_collinear_leave_a_direction_open(dtype):
    rng = np.random.default_rng(0)
    dummy, y = rng.integers(2, size=1000), rng.normal(size=1000).astype(dtype)
    C = np.stack([dummy**0, dummy, 1 - dummy], 1)
    model = diffuse(dtype, A=np.eye(3), C=C[:, None], Q=0, R=1)
    squares = np.sum((y - C @ np.linalg.lstsq(C, y)[0]) ** 2)
    volume = np.linalg.eigvalsh(C.T @ C)[1:].prod()
    expected = -(1000 * np.log(2 * np.pi) + squares + np.log(volume)) / 2
    for result in (kf.filter(model, y), kf.smooth(model, y)):
        assert_allclose(result.log_likelihood, expected, 1e-6)
        assert np.isinf(result.cov[-1]).all()


@pytest.mark.slow
def test_exact_constraints():
    result = kf.filter(diffuse(A=1, C=1, Q=0, R=0), [1.0])
    assert_allclose([result.mean[0, 0], result.log_likelihood], [1, -0.918939], 1e-6)
    line = kf.smooth(diffuse(A=[[1, 0.5], [0, 1]], C=[1, 0], Q=0, R=0), [1.0, 3])
    assert_allclose(line.mean, [[1, 4], [3, 4]], 1e-12)
    assert_allclose(line.cov, 0, atol=1e-12)
    assert_allclose(line.log_likelihood, -np.log(2 * np.pi * 0.5), 1e-12)

    # A line through noisy points, whose coefficients must sum to one.
    C = np.stack([np.ones(8), np.arange(8.0)], 1)
    C[3], R = 1, np.where(np.arange(8) == 3, 0, 2.0)
    model, y = diffuse(A=np.eye(2), C=C[:, None], Q=0, R=R[:, None, None]), np.where(R, Y, 1)
    slope = np.linalg.lstsq((C[:, 1] - 1)[R > 0, None], y[R > 0] - 1)[0][0]
    assert_allclose(kf.filter(model, y).mean[-1], [1 - slope, slope], 1e-12)


@pytest.mark.parametrize(
    ("dtype", "tolerance"),
    [(np.float64, 1e-7), pytest.param(np.float32, 0.02, marks=pytest.mark.slow)],
)
@given(seed=st.integers(0, 2**32), power=st.integers(0, 4), rotate=st.booleans())
def test_scaling_shifting_and_rotating_the_states(dtype, tolerance, seed, power, rotate):
    rng = np.random.default_rng(seed)
    A = scipy.linalg.block_diag(1, rotation(rng.uniform(0.3, 3)))
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0] if rotate else np.eye(3)
    T = 10.0 ** rng.uniform(-power, power, (3, 1)) * turn
    inverse, y = np.linalg.inv(T), (Y + 10 * rng.normal()).astype(dtype)
    y[rng.integers(4)] = np.nan
    fields = {"A": T @ A @ inverse, "C": [1, 1, 0] @ inverse, "G": T, "x0": T @ rng.normal(size=3)}
    model = diffuse(dtype, **fields, Q=[0.1, 0.01, 0.01], R=1)
    expected, filtered, smoothed = limit(model, y), kf.filter(model, y), kf.smooth(model, y)
    spread = np.sqrt(np.diagonal(expected.smoothed.cov, axis1=1, axis2=2))
    assert_allclose(
        [filtered.log_likelihood, smoothed.log_likelihood], expected.log_likelihood, 0, tolerance
    )
    assert_allclose((filtered.mean - expected.mean)[-1] / spread[-1], 0, 0, tolerance)
    assert_allclose((smoothed.mean - expected.smoothed.mean) / spread, 0, 0, tolerance)


@pytest.mark.slow
def test_fading_forgets_a_diffuse_start_as_it_does_a_vague_one():
    fields = {"A": [[1, 1], [0, 1]], "C": [1, 0], "Q": 0, "R": 1}
    y = np.tile(Y, 120)
    result = kf.filter(diffuse(**fields), y, fading=1.5)
    vague = kf.filter(kf.Model(**fields, P0=1e14), y, fading=1.5, method="sqrt")
    assert_allclose(result.mean[1:], vague.mean[1:], 1e-7, 1e-7)
    assert_allclose(result.log_likelihood, vague.log_likelihood + np.log(1e14), 1e-9)


@pytest.mark.parametrize("idle", [0, 0.3])
def test_fading_goes_on_while_no_reading_sees_the_diffuse_state(idle):
    C, y = np.array([1.0, 1, 0, 0, 0, 1]), np.array([1, 1, idle, idle, idle, 3])
    result = kf.filter(diffuse(A=1, C=C[:, None, None], Q=0, R=1), y, fading=1.2)
    weights = C * 1.2 ** (-2.0 * np.arange(5, -1, -1))
    assert_allclose(result.mean[-1], weights @ y / weights.sum(), 1e-12)
    assert_allclose(result.cov[-1], 1 / weights.sum(), 1e-12)


def test_fading_goes_on_through_a_gap_in_the_only_sensor_of_a_diffuse_state():
    fields, y = {"A": np.eye(2), "C": np.eye(2), "Q": 0.1, "R": 1}, np.ones((6, 2))
    y[2:, 0] = np.nan, np.nan, np.nan, 3
    result = kf.filter(kf.Model(**fields, P0=1, diffuse=[True, False]), y, fading=1.2)
    vague = kf.filter(kf.Model(**fields, P0=[1e10, 1]), y, fading=1.2)
    assert_allclose(result.mean[-1], vague.mean[-1], 1e-9)
    assert_allclose(result.cov[-1], vague.cov[-1], 1e-9)


@pytest.mark.slow
def test_a_forgotten_diffuse_state_does_not_overflow_beside_one_that_is_remembered():
    fields = {"A": [[1, 1], [0, 1]], "C": [1, 0], "Q": [0.1, 0], "R": 1}
    y = np.random.default_rng(0).normal(size=2500)
    narrow = diffuse(**{name: np.float32(value) for name, value in fields.items()})
    vague = kf.filter(kf.Model(**fields, P0=1e6), y, fading=1.05)
    assert_allclose(
        kf.filter(narrow, np.float32(y), fading=1.05).mean[20:], vague.mean[20:], 0, 1e-5
    )
