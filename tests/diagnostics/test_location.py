import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import kfjax as kf
from tests.fault_problems import random_faulty_problem, stacked
from tests.oracle import joint_gaussian
from tests.transforms import gappy, plant, table

LEVEL = kf.Model(A=0.9, C=1, Q=0.1, R=1, P0=1)
RAMP = kf.Faults.ramp(LEVEL, sensors=0, slope_P0=1)
NOISE = np.random.default_rng(0).normal(size=200)


def least_squares(model, faults, y, u=None):
    """The statistic, size and deviation of each jump, by a dense regression on its signature."""
    (steps, m), n, p = y.shape, len(model.x0), len(faults.f0)
    proper = model.replace(diffuse=False)
    whole, (mean, cov) = stacked(proper, faults, steps), joint_gaussian(proper, steps, u)
    seen = np.flatnonzero(~np.isnan(y.ravel()))
    rows = seen - steps * m
    root = np.linalg.cholesky(cov[np.ix_(rows, rows)])

    def signatures(onset):
        z, effect = np.eye(n + p), np.zeros((steps, m, n + p))
        for k in range(onset, steps):
            effect[k], z = whole.C[k] @ z, whole.A[k] @ z
        return np.linalg.solve(root, effect.reshape(-1, n + p)[seen])

    unknown = np.linalg.qr(signatures(0)[:, :n][:, np.array(model.diffuse)])[0]
    X = np.array([signatures(k)[:, n:] for k in range(steps)])
    X -= unknown @ unknown.T @ X
    score, information = np.linalg.solve(root, y.ravel()[seen] - mean[rows]) @ X, (X**2).sum(1)
    variance = 1 / np.where(information > 1e-20, information, np.inf)
    return score**2 * variance, score * variance, variance**0.5


def assert_located(found, model, faults, y, u=None):
    statistic, size, std = least_squares(model, faults, y, u)
    best = int(found.onset), int(found.fault)
    assert found.ok and statistic[best] > (1 - 1e-9) * statistic.max()
    assert_allclose(found.statistic, statistic, 1e-9, 1e-12)
    assert_allclose([found.size, found.size_std], [size[best], std[best]], 1e-9)


@pytest.mark.parametrize("diffuse", [False, pytest.param(True, marks=pytest.mark.slow)])
@given(seed=st.integers(0, 10**6))
def test_it_equals_dense_generalised_least_squares(diffuse, seed):
    fields, fault_fields, y, u = random_faulty_problem(seed)
    model, faults = kf.Model(**fields, diffuse=diffuse), kf.Faults(**fault_fields)
    assert_located(kf.locate_fault(model, faults, y, u), model, faults, y, u)


def test_a_step_and_a_ramp_are_told_apart():
    late = np.maximum(np.arange(200) - 120, 0)
    step, ramp = (kf.locate_fault(LEVEL, RAMP, NOISE + f) for f in (-8 * (late > 0), 0.5 * late))
    assert (step.fault, step.onset, ramp.fault) == (0, 121, 1) and abs(ramp.onset - 120) <= 2
    assert abs(step.size + 8) < 3 * step.size_std and abs(ramp.size - 0.5) < 0.03

    ax = kf.plot.faults(ramp, names=["offset", "slope"], ax=Figure().subplots())
    assert_allclose(ax.lines[1].get_ydata(), ramp.statistic[:, 1])
    assert ax.lines[2].get_xdata()[0] == ramp.onset and "slope" in ax.lines[2].get_label()


@pytest.mark.slow
@pytest.mark.parametrize("start", [{"diffuse": True}, {"P0": 1e9}])
def test_float32_with_two_sensors_of_an_unknown_level(start):
    model = kf.Model(A=1, C=[[1], [1]], Q=0.01, R=[1, 2], P0=1, diffuse=True)
    faults = kf.Faults(A=np.eye(2), Q=0, P0=1, to_output=[[1, 0], [1, 1]])
    y = NOISE.reshape(-1, 2) + 50 + np.outer(np.arange(100) >= 60, [0, 4])
    single = jax.tree.map(np.float32, (model.replace(**{"diffuse": False} | start), faults, y))
    found = kf.locate_fault(*single)
    assert found.ok and (found.fault, found.onset, found.size.dtype) == (1, 60, np.float32)
    assert_allclose(found.statistic, least_squares(model, faults, y)[0], 1e-3, 1e-3)


def test_a_record_in_which_no_jump_could_show():
    with pytest.raises(ValueError, match="No jump in a fault could show"):
        kf.locate_fault(LEVEL, RAMP, np.full(200, np.nan))
    y = np.stack([NOISE, np.nan * NOISE, np.inf * NOISE])[:, :5]
    found = jax.vmap(lambda y: kf.locate_fault(LEVEL, RAMP, y))(y)
    assert found.ok.tolist() == [True, False, False] and np.isnan(found.size[1:]).all()
    assert found.onset[1:].tolist() == found.fault[1:].tolist() == [-1, -1]


def located(theta, y):
    faults = kf.Faults(A=0.9 * theta[0], Q=0, P0=1, to_output=np.ones(3))
    found = kf.locate_fault(plant(theta), faults, gappy(y))
    return found.statistic, found.size, found.size_std


test_transformations = table(locate_fault=located)
