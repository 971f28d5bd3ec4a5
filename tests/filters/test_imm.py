"""Interacting multiple models, against the textbook loop."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import kfjax as kf
from tests.transforms import gappy, plant, table

MODELS = [kf.models.constant_velocity(density=q, noise=r, P0=10) for q, r in ((1e-3, 1), (4, 2))]
SWITCH, FIRST = np.array([[0.97, 0.03], [0.2, 0.8]]), np.array([0.7, 0.3])
Y = np.cumsum(np.repeat([1.0, -4, 2], 15)) + np.random.default_rng(0).normal(size=45)
Y[[7, 20]] = np.nan


def textbook(y):
    """The means, covariances and probabilities at each step, and the log-likelihood."""
    models, mu, rows, total = jax.device_get(MODELS), FIRST, [], 0
    x, P = np.array([m.x0 for m in models]), np.array([m.P0 for m in models])

    def mix(w):
        d = x - w @ x
        return w @ x, np.tensordot(w, P + d[:, :, None] * d[:, None], 1)

    for reading in y:
        for j, m in enumerate(models * int(np.isfinite(reading))):
            S = m.C @ P[j] @ m.C.T + m.R
            mu = mu * np.where(
                np.arange(2) == j, multivariate_normal(m.C @ x[j], S).pdf(reading), 1
            )
            K = P[j] @ m.C.T / S
            x[j], P[j] = x[j] + K @ (reading - m.C @ x[j]), P[j] - K @ S @ K.T
        total, mu = total + np.log(mu.sum()), mu / mu.sum()
        rows.append((*mix(mu), mu))
        starts, mu = [mix(w / w.sum()) for w in SWITCH.T * mu], mu @ SWITCH
        for j, (m, (mean, cov)) in enumerate(zip(models, starts, strict=True)):
            x[j], P[j] = m.A @ mean, m.A @ cov @ m.A.T + m.G @ m.Q @ m.G.T
    return *map(np.array, zip(*rows, strict=True)), total


def run(models=MODELS, y=Y, **options):
    return kf.imm_filter(models, y, **{"transition": SWITCH, "probabilities": FIRST} | options)


def assert_textbook(result, y=Y, tolerance=1e-9):
    found = result.mean, result.cov, result.probabilities, result.log_likelihood
    for actual, expected in zip(found[: 3 + (result.outlier is None)], textbook(y), strict=False):
        assert_allclose(actual, expected, tolerance, tolerance)


def test_it_equals_the_textbook_loop_whole_and_in_pieces():
    assert_textbook(whole := run())
    first = run(y=Y[:18])
    rest = run(y=Y[18:], start=first, probabilities=None)
    assert_allclose(rest.mean, whole.mean[18:], 1e-9)
    assert_allclose(first.log_likelihood + rest.log_likelihood, whole.log_likelihood)
    assert whole.probabilities[16, 1] > 0.9 > 0.3 > whole.probabilities[13, 1]


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_nonlinear_model_beside_a_linear_one_behind_a_gate(dtype):
    quiet, turning = jax.tree.map(lambda leaf: leaf.astype(dtype), MODELS)
    fields = {name: getattr(turning, name) for name in ("G", "Q", "R", "x0", "P0")}
    turning = kf.NonlinearModel(
        f=lambda x, u: x + x[::-1] * np.float32([1, 0]), h=lambda x, u: x[0], **fields
    )
    spike = np.arange(len(Y)) == 40
    result = run([quiet, turning], (Y + 500 * spike).astype(dtype), robust=kf.Gate())
    assert (result.outlier[:, 0] == spike).all() and result.mean.dtype == dtype
    assert_textbook(result, np.where(spike, np.nan, Y), 1e-3 if dtype == "float32" else 1e-9)


def test_a_model_that_cannot_occur_and_a_reading_that_no_model_expects():
    y = np.where(np.arange(len(Y)) == 30, 1e4, Y)
    alone = run(y=y, transition=np.eye(2), probabilities=[1, 0])
    assert_allclose(alone.mean, kf.filter(MODELS[0], y).mean, 1e-9)
    assert_allclose(alone.log_likelihood, kf.log_likelihood(MODELS[0], y))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_model_that_a_spike_all_but_rules_out_comes_back(dtype):
    y = np.random.default_rng(0).normal(size=1000).astype(dtype)
    y[20] = 45
    with jax.enable_x64(dtype == "float64"):
        models = [kf.Model(A=1, C=1, Q=1e-4, R=R, P0=1) for R in (1, 100)]
        first = kf.imm_filter(models, y[:30], transition=np.eye(2))
        rest = kf.imm_filter(models, y[30:], transition=np.eye(2), start=first)
        own = np.array([kf.log_likelihood(model, y) for model in models])
    assert_allclose([first.probabilities[-1], rest.probabilities[-1]], [[0, 1], [1, 0]], atol=1e-6)
    assert_allclose(
        first.log_likelihood + rest.log_likelihood, np.logaddexp(*own - np.log(2)), 1e-6
    )


def test_a_gated_bank_of_one_model_is_the_gated_filter():
    model = kf.Model(A=np.eye(2), C=[[1, 0], [1, 0], [1, 0], [0, 1]], Q=0.01, R=1, P0=1)
    y = np.zeros((60, 4))
    y[20:, 2], y[10:, 3], y[15, 0], y[16, 3] = 30, 40, 30, 1e200  # stuck, a jump, two spikes
    bank = kf.imm_filter([model], y, transition=[[1]], robust=kf.Gate())
    alone = kf.filter(model, y, robust=kf.Gate())
    assert (bank.outlier == alone.outlier).all() and bank.outlier[20:, 2].all()
    assert_allclose(bank.mean, alone.mean, atol=1e-9)
    assert_allclose(bank.log_likelihood, alone.log_likelihood)


@pytest.mark.slow
def test_a_continued_record_keeps_its_transition_and_its_gate():
    y = Y + 500 * (np.arange(len(Y)) == 40)
    first = pickle.loads(pickle.dumps(run(y=y[:18], robust=kf.Gate()).next))
    rest = kf.imm_filter(MODELS, y[18:], start=first)
    assert_allclose(rest.mean, textbook(np.where(y == Y, y, np.nan))[0][18:], 1e-9)
    assert kf.imm_filter(MODELS, y[18:], start=first, robust=None).outlier is None
    with pytest.raises(ValueError, match="transition is needed"):
        kf.imm_filter(MODELS, y)


@pytest.mark.parametrize("order", [1, -1])
def test_round_off_is_judged_for_every_model(order):
    with jax.enable_x64(False):
        shared = {"A": [[1, 1], [0, 1]], "C": [1, 0], "x0": [5e6, 0]}
        noisy = kf.Model(**shared, Q=1e4, R=1e4, P0=1e4)
        precise = kf.Model(**shared, Q=1e-6, R=1e-2, P0=1)
        with pytest.warns(RuntimeWarning, match="state 0 is near 5e"):
            result = run([noisy, precise][::order], np.float32(5e6 + 0.1 * np.arange(45)))
    assert result.status == kf.Status.ROUND_OFF


@pytest.mark.slow
def test_an_invalid_input_is_noticed_whichever_model_takes_it():
    models, u = [MODELS[0], MODELS[1].replace(B=[0, 1])], np.where(np.isnan(Y), np.nan, 0)
    assert jax.jit(lambda u: run(models, u=u).status)(u) == kf.Status.INVALID_DATA


def test_bad_input():
    same, rest = (lambda x, u: x), {"Q": 1, "R": 1, "x0": [0, 0], "P0": 1}
    with pytest.raises(ValueError, match="same state_angles"):
        run([MODELS[0], kf.NonlinearModel(f=same, h=lambda x, u: x[0], state_angles=[0], **rest)])
    with pytest.raises(ValueError, match="Each row of transition must sum to 1"):
        run(transition=SWITCH.T)
    with pytest.raises(ValueError, match=r"probabilities has shape \(3,\)"):
        run(probabilities=[1, 0, 0])
    with pytest.raises(ValueError, match="same states"):
        run([MODELS[0], kf.models.constant_acceleration(P0=1)])
    with pytest.raises(ValueError, match=r"diffuse.*models\[1\]"):
        run([MODELS[0], kf.models.constant_velocity()])


def switching(theta, y):
    stay = jax.nn.sigmoid(theta[0])
    transition = jnp.array([[stay, 1 - stay], [0.4, 0.6]])
    return kf.imm_filter([plant(theta), plant(theta, Q=5.0)], gappy(y), transition=transition)


test_transformations = table(imm=switching)
