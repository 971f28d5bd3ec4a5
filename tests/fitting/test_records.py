import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import kfjax as kf
from kfjax._fitting.dataset import read_records
from tests.oracle import oracle

pytestmark = pytest.mark.filterwarnings("error:The fit did not converge")


def test_the_start_is_learnt_from_several_records():
    # A constant state, measured T times: the records' means are Normal(x0, P0 + R / T).
    rng = np.random.default_rng(0)
    starts = rng.multivariate_normal([100, -3], [[4, 1], [1, 2]], 50)
    y = starts[:, None] + rng.normal(size=(50, 5, 2))
    fit = kf.fit(kf.Model(A=np.eye(2), C=np.eye(2), Q=0, R=1), y, free=("x0", "P0"))
    spread = np.cov(y.mean(1).T, ddof=0)
    assert_allclose(fit.model.x0, y.mean((0, 1)), 1e-6)
    assert_allclose(fit.model.P0, spread - np.eye(2) / 5, 1e-5)
    assert_allclose(fit.standard_errors()["x0"], np.sqrt(spread.diagonal() / 50), 1e-4)


@pytest.mark.slow
def test_unequal_records_with_inputs_in_any_container():
    rng = np.random.default_rng(1)
    us = [rng.normal(size=length) for length in (12, 1, 7)]
    ys = [3 * np.cumsum(u) + rng.normal(size=len(u)) for u in us]
    model, free = kf.Model(A=0.9, C=1, Q=0.1, R=1, P0=1), ("B", "R")
    fit = kf.fit(model, ys, us, free=free)

    def loss(p):
        trial = model.replace(B=p[0], R=np.exp(p[1]))
        return -sum(
            oracle(trial, y, u[:, None]).log_likelihood for y, u in zip(ys, us, strict=True)
        )

    best = minimize(loss, [0, 0])
    assert_allclose([fit.model.B.item(), np.log(fit.model.R.item())], best.x, 1e-4)
    assert_allclose(fit.loss, best.fun, 1e-9)

    def padded(parts, fill):
        return np.stack([np.r_[part, np.full(12 - len(part), fill)] for part in parts])[..., None]

    for y, u in [
        (padded(ys, np.nan), padded(us, 5.0)),
        (tuple(map(pd.Series, ys)), [pd.DataFrame({"u": u}) for u in us]),
        ([y.tolist() for y in ys], [u.tolist() for u in us]),
    ]:
        assert_allclose(kf.fit(model, y, u, free=free).loss, fit.loss, 1e-10)
    shared = kf.fit(model, padded(ys, np.nan), padded([us[0]] * 3, 0), free=free)
    assert_allclose(kf.fit(model, list(padded(ys, np.nan)), us[0], free=free).loss, shared.loss)


def test_a_short_record_does_not_overflow_an_unstable_plant():
    rng = np.random.default_rng(2)
    model, ys = kf.Model(A=10, C=1, Q=1, R=1, P0=1), [rng.normal(size=T) for T in (400, 3)]
    fit = kf.fit(model, ys, free="R")
    assert_allclose(fit.log_likelihood, sum(kf.log_likelihood(fit.model, y) for y in ys), 1e-10)


@pytest.mark.slow
def test_a_continuous_plant_on_each_records_own_stamps():
    # Brownian motion, measured exactly: each increment has the variance Q dt.
    rng = np.random.default_rng(3)
    times = [1.7e9 + np.cumsum(rng.uniform(0.1, 2, size)) for size in (30, 18)]
    ys = [np.cumsum(rng.normal(size=len(t))) for t in times]
    plant = kf.ContinuousModel(A=0, C=1, Q=1, R=0, P0=1, sampled=True)
    fit = kf.fit(plant, ys, times=times, free="Q")
    rates = np.concatenate([np.diff(y) ** 2 / np.diff(t) for y, t in zip(ys, times, strict=True)])
    assert isinstance(fit.model, kf.ContinuousModel)
    assert_allclose(fit.model.Q, rates.mean(), 1e-6)
    even = kf.fit(plant, ys[0], dt=0.25, free="Q")
    assert_allclose(even.model.Q, np.mean(np.diff(ys[0]) ** 2) / 0.25, 1e-6)


@pytest.mark.slow
def test_an_input_that_moves_between_samples():
    # An integrator, measured exactly: each increment is the trapezoid under u, plus noise.
    rng = np.random.default_rng(4)
    times, u = np.cumsum(rng.uniform(0.1, 2, 30)), rng.normal(size=30)
    dt, areas = np.diff(times), np.diff(times) * (u[1:] + u[:-1]) / 2
    y = np.cumsum(np.r_[0, 3 * areas + np.sqrt(dt) * rng.normal(size=29)])
    plant = kf.ContinuousModel(A=0, B=1, C=1, Q=1, R=0, P0=1, sampled=True)
    fit = kf.fit(plant, y, u, times=times, hold="linear", free="B")
    assert_allclose(fit.model.B, (areas / dt) @ np.diff(y) / ((areas / dt) @ areas), 1e-6)
    with pytest.raises(ValueError, match="hold is for a ContinuousModel"):
        kf.fit(DRIVEN, y, u, hold="linear")


@pytest.mark.slow
def test_many_short_records_are_not_padded_to_a_long_one():
    rng = np.random.default_rng(5)
    ys = [rng.normal(size=steps) for steps in [*rng.integers(2, 9, 200), 20_000]]
    white = kf.Model(A=0, C=1, Q=0, R=1, P0=0)
    groups = read_records(white, ys, None, None, None, np.dtype(float), np.inf)
    assert sum(group.y.size for group in groups) < 400_000  # of four million
    fit = kf.fit(white, ys, free="R")
    assert_allclose(fit.model.R, np.mean(np.concatenate(ys) ** 2), 1e-6)
    assert fit.observation_count == sum(map(len, ys))


def test_a_sensor_that_reports_its_own_variance(compilations):
    rng = np.random.default_rng(6)
    for steps in (40, 55):
        R = np.where(np.arange(steps) % 5, rng.uniform(1, 9, steps), np.nan)
        y = 2 * np.sqrt(R) * rng.normal(size=steps)
        model = kf.Model(A=0, C=1, Q=0, R=R[:, None, None], P0=0)
        with compilations() as compiled:
            fit = kf.fit(model, y, free="y_offset")
        assert_allclose(fit.model.y_offset, np.nansum(y / R) / np.nansum(1 / R), 1e-6)
    assert not compiled
    fit = kf.fit(model, y, free={"R": "scale"})
    assert_allclose(fit.model.R[:, 0, 0], R * np.nanmean(y**2 / R), 1e-6, equal_nan=True)
    with pytest.raises(ValueError, match="R is NaN for channel 0 at step 0"):
        kf.fit(model, np.ones(steps), free="Q")


DRIVEN = kf.Model(A=1, B=1, C=1, Q=1, R=1, P0=1)
PLANT = kf.ContinuousModel(A=0, C=1, Q=1, R=1, P0=1)
ones = np.ones


@pytest.mark.parametrize(
    ("model", "y", "options", "message"),
    [
        (DRIVEN, ones((3, 9)), {}, r"y has shape \(3, 9\).*several records are a list"),
        (DRIVEN, ones((3, 9, 2)), {}, r"\(records, T, 1\)"),
        (DRIVEN, ones((3, 9, 1)), {}, "u is needed"),
        (DRIVEN, ones((3, 9, 1)), {"u": ones((2, 9, 1))}, r"u has shape \(2, 9, 1\)"),
        (DRIVEN, ones((3, 9, 1)), {"u": np.nan * ones((3, 9, 1))}, "u must be finite"),
        (DRIVEN, np.inf * ones((3, 9, 1)), {"u": ones(9)}, "y holds infinity"),
        (DRIVEN, [ones(9), ones(5)], {"u": [ones(9)]}, "2 records, but u holds 1"),
        (DRIVEN, [ones(9), ones(5)], {"u": ones(9)}, "In record 1: u has shape"),
        (DRIVEN, [], {}, "y has shape"),
        (PLANT, ones(3), {}, "needs the step dt="),
        (PLANT, ones(3), {"dt": 1, "times": [0, 1, 2]}, "not both"),
        (PLANT, ones(3), {"times": [0, 1]}, r"times has shape \(2,\)"),
        (PLANT, ones(3), {"times": [0, 1, 1]}, "strictly increasing"),
    ],
)
def test_bad_records(model, y, options, message):
    with pytest.raises(ValueError, match=message):
        kf.fit(model, y, **options)
