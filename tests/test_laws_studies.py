"""Laws for alarms and studies: other words for the same problem give the same result.

Each function compiles once, and Hypothesis then draws problems of the same shapes.
"""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kfjax as kf
from tests.oracle import random_problem

STEPS = 40
KEY = jax.random.key(0)
pytestmark = pytest.mark.filterwarnings("ignore:healthy has")


def seeds(test):
    return settings(max_examples=4)(given(seed=st.integers(0, 2**31))(test))


def problem(seed):
    """A model with every field, two faults, a record with gaps and a gain."""
    fields, y, u = random_problem(seed, steps=STEPS, varying=False, gaps=0.15)
    rng = np.random.default_rng([seed, 1])
    E, F, K = rng.normal(size=(3, 2)), rng.normal(size=(2, 2)), 0.1 * rng.normal(size=(3, 2))
    return fields | {"E": E, "F": F, "K": K, "y": y, "u": u, "unit": 1.0}


def built(p):
    model = kf.Model(**{k: v for k, v in p.items() if k not in ("E", "F", "K", "y", "u", "unit")})
    return model, kf.Faults(A=np.eye(2), Q=0.01, P0=1, to_state=p["E"], to_output=p["F"])


def alarms(found):
    return found.statistic, found.threshold, found.first


def detect_faults(p):
    found = kf.detect_faults(*built(p), p["y"], p["u"], per="record", healthy=(p["y"], p["u"]))
    return *alarms(found), found.channel[5:]  # at first the faults may tie


def detect_changes(p):
    y, u = p["y"], p["u"]
    return alarms(kf.detect_changes(built(p)[0], y, u, per="record", healthy=(y, u)))


def diagnose(p):
    found = kf.diagnose(kf.filter(built(p)[0], p["y"], p["u"]))
    return found.nis.value, np.sort(found.whiteness.value), np.sort(found.bias.value)


def locate_fault(p):
    found = kf.locate_fault(*built(p), p["y"], p["u"])
    return found.statistic, found.statistic[found.onset, found.fault]


def mean_square_error(p):
    truth = built(p)[0]
    design = truth.replace(R=3 * truth.R, B=0.9 * truth.B)
    errors = (kf.mean_square_error(design, truth, STEPS, p["u"], gain=K) for K in (None, p["K"]))
    return [error / p["unit"] ** 2 for error in errors]


def compare(p, order=1):
    truth = built(p)[0]
    designs = dict([("right", truth), ("wrong", truth.replace(R=3 * truth.R))][::order])
    found = kf.compare(truth, designs, KEY, runs=16, steps=STEPS, u=p["u"])
    study, square = found.studies["wrong"], p["unit"] ** 2
    return found.to_frame().to_numpy() / square, study.mse_band / square, study.nees, study.nis


def with_an_offset(p):
    return p | {"y": p["y"] + [100, -7], "y_offset": p["y_offset"] + [100, -7]}


def with_sensors(p, T):
    """The same problem for the readings `T y`, where T has one entry in each row."""
    changes = {name: T @ p[name] for name in ("C", "D", "F", "y_offset")}
    y = p["y"][:, abs(T).argmax(1)] * T.sum(1)
    return (
        p
        | changes
        | {"R": T @ p["R"] @ T.T, "N": p["N"] @ T.T, "K": p["K"] @ np.linalg.inv(T), "y": y}
    )


def in_other_units(p, unit=1e-5):
    p = with_sensors(p, np.diag([1e4, 1e-3]))
    changes = {name: unit * p[name] for name in ("B", "G", "E", "K", "x_offset", "x0")}
    return p | changes | {"C": p["C"] / unit, "P0": unit**2 * p["P0"], "unit": unit}


def in_pandas(p):
    index = pd.date_range("2020-01-01", periods=STEPS)
    return p | {name: pd.DataFrame(p[name], index) for name in "yu"}


def assert_same(found, expected):
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, 1e-7, 1e-9, equal_nan=False)


@pytest.mark.slow
@pytest.mark.parametrize("reworded", [with_an_offset, in_other_units, in_pandas])
@pytest.mark.parametrize(
    "function", [detect_faults, detect_changes, diagnose, locate_fault, mean_square_error, compare]
)
@seeds
def test_offsets_units_and_pandas_change_nothing(function, reworded, seed):
    assert_same(function(reworded(problem(seed))), function(problem(seed)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "function", [detect_faults, locate_fault, mean_square_error, detect_changes, diagnose]
)
@seeds
def test_the_order_of_the_sensors_changes_nothing(function, seed):
    p = problem(seed)
    assert_same(function(with_sensors(p, np.eye(2)[::-1])), function(p))


@pytest.mark.slow
@seeds
def test_the_order_of_the_designs_changes_nothing(seed):
    assert_same(compare(problem(seed), order=-1), compare(problem(seed)))


@pytest.mark.slow
@pytest.mark.parametrize("detect", [kf.detect_faults, kf.detect_changes])
@seeds
def test_a_cut_changes_nothing(detect, seed):
    p, cut = problem(seed), 3 + seed % (STEPS - 4)
    models, y, u = built(p)[: 1 + (detect is kf.detect_faults)], p["y"], p["u"]
    options = {"false_alarm": 0.2, "healthy": (y, u)}
    whole, first = detect(*models, y, u, **options), detect(*models, y[:cut], u[:cut], **options)
    second = detect(*models, y[cut:], u[cut:], start=first)
    for name in ("statistic", "threshold"):
        assert_same(
            [np.append(getattr(first, name), getattr(second, name))], [getattr(whole, name)]
        )
