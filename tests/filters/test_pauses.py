"""A record in pieces, each with its own time stamps, is the whole record."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import kfjax as kf
from kfjax import models

FIELDS = {"A": [[0, 1], [0, 0]], "G": [0, 1], "C": [1, 0], "Q": 0.01, "R": 1, "P0": 100}
PLANT = kf.ContinuousModel(**FIELDS, sampled=True)
TIMES = np.r_[0:20, 80:100].astype(float)
Y = 2 * TIMES


def in_pieces(build, times, y, cut=20):
    first = kf.filter(build(times[:cut]), y[:cut])
    return first, kf.filter(build(times[cut:]), y[cut:], start=first)


def discretized(times):
    return PLANT.discretize(times=times)


@pytest.mark.parametrize(
    "times",
    [TIMES, 1_700_000_000 + TIMES.astype(int), pd.to_datetime(1.7e9 + TIMES, unit="s", utc=True)],
)
@pytest.mark.parametrize("cut", [20, 21])  # the guess is too short, and then too long
def test_the_pause_is_read_from_the_stamps(times, cut):
    first, second = in_pieces(discretized, times, Y, cut)
    whole = kf.filter(discretized(times), Y)
    assert_allclose(second.mean[0], [Y[cut], 2], atol=0.01)
    assert_allclose(second.mean, whole.mean[cut:], rtol=1e-10)
    assert_allclose(first.log_likelihood + second.log_likelihood, whole.log_likelihood, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda times: models.constant_velocity(1, times=times, density=0.01),
        lambda times: kf.augment(m := discretized(times), kf.Faults.drift(m, sensors=0, Q=0.1)),
    ],
)
def test_other_models_and_forecasts_read_it_too(build):
    first, second = in_pieces(build, TIMES, Y)
    whole, ahead = kf.filter(build(TIMES), Y), kf.forecast(build(TIMES[20:]), first.next, 20)
    assert_allclose(second.mean, whole.mean[20:], 1e-9, 1e-12, equal_nan=False)
    assert_allclose(ahead.cov[0], whole.pred_cov[20], 1e-9, equal_nan=False)


@pytest.mark.slow
def test_a_compiled_stream_reads_it():
    piece = jax.jit(lambda times, y, start: kf.filter(discretized(times), y, start=start))
    second = piece(TIMES[20:], Y[20:], kf.filter(discretized(TIMES[:20]), Y[:20]).next)
    third, times = piece(TIMES[20:] + 50, Y[20:] + 100, second.next), np.r_[TIMES, 130:150]
    assert_allclose(third.mean, kf.filter(discretized(times), 2 * times).mean[40:], equal_nan=False)
    assert not piece(TIMES[:20], Y[:20], second.next).ok


def test_what_cannot_be_bridged_is_refused():
    first, later = kf.filter(discretized(TIMES[:20]), Y[:20]), discretized(TIMES[20:])
    for model, message in [
        (discretized(TIMES[:20]), "19 before the last"),
        (later.replace(Q=2 * later.Q), "61 after the last .* cannot take a step"),
        (jax.tree.map(jnp.asarray, later), "loses its stamps"),
    ]:
        with pytest.raises(ValueError, match=message):
            kf.filter(model, Y[20:], start=first)


def test_float32_stamps_that_cannot_resolve_their_intervals():
    stamps = np.float32(1.7e9 + np.arange(300))
    with pytest.raises(ValueError, match="float32, which cannot resolve"):
        discretized(stamps)
    steps = jax.jit(lambda times: models.constant_velocity(1, times=times).A[:, 0, 1])
    assert np.isnan(steps(stamps)).all() and np.isnan(steps(np.full_like(stamps, 1.7e9))).all()
    assert_allclose(steps(np.float32(4e6 + np.arange(300))), 1)
    assert_allclose(steps(np.float32(np.arange(300) // 3))[:3], [0, 0, 1])


@pytest.mark.slow
def test_an_ode_refuses_a_pause():
    def ode(times, **start):
        fields = {"Q": 1, "R": 1, "x0": [0.0], "P0": 1, "h": lambda x, u: x}
        model = kf.NonlinearModel.from_ode(lambda x, u: -x, times=times, **fields)
        return kf.filter(model, 2 * times, **start)

    with pytest.raises(ValueError, match="61 after the last"):
        ode(TIMES[20:], start=ode(TIMES[:20]))


DAMPED = PLANT.replace(A=[[-0.01, 1], [0, -0.02]], B=[0, 0.1], x_offset=[0.1, 0])
NOISY, U = Y + np.random.default_rng(0).normal(size=40), np.sin(TIMES)


def mixed(times, y, u, start=None):
    plants = [each.discretize(times=times, hold="linear") for each in (DAMPED, DAMPED.replace(Q=1))]
    options = {"transition": [[0.9, 0.1], [0.3, 0.7]], "robust": kf.Gate(), "start": start}
    result = kf.imm_filter(plants, y, u, **options)
    return jnp.hstack([result.mean, result.probabilities, result.cov[:, 0]]), result.next


def detected(times, y, u, start=None):
    faults = kf.Faults(A=np.eye(2), Q=0.01, P0=1, to_output=[1, 0], to_state=[[0, 0], [0, 1]])
    result = kf.detect_faults(DAMPED.discretize(times=times), faults, y, u, start=start)
    return jnp.stack([result.statistic, result.channel], 1), result.next


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The faults with index")
@pytest.mark.parametrize("run", [mixed, detected])
@pytest.mark.parametrize("wrap", [lambda run: run, jax.jit], ids=["eager", "jit"])
def test_a_bank_of_models_and_a_detector_bridge_a_pause(run, wrap):
    whole, run, start = run(TIMES, NOISY, U)[0], wrap(run), None
    for piece in np.split(np.arange(40), 4):
        found, start = run(TIMES[piece], NOISY[piece], U[piece], start)
        assert_allclose(found, whole[piece], 1e-7, 1e-10)
