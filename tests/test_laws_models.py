"""What must change no result, for the functions that take a model as it is built."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import kfjax as kf

pytestmark = pytest.mark.slow

STEPS, KEY = 12, jax.random.key(0)


def seeds(test):
    return settings(max_examples=4)(given(seed=st.integers(0, 2**31))(test))


def draw(seed):
    """A plant with two sensors and an input, uneven stamps, and a record with a gap."""
    rng = np.random.default_rng(seed)
    shapes = {"A": (2, 2), "B": (2, 1), "C": (2, 2), "x0": 2, "x_offset": 2, "y_offset": 2}
    fields = {name: rng.normal(size=shape) / 3 for name, shape in shapes.items()}
    fields |= {name: np.diag(rng.uniform(0.5, 2, 2)) for name in ("Q", "R", "P0")}
    fields |= {"A": fields["A"] - np.eye(2), "B": fields["B"] + 1, "C": fields["C"] + np.eye(2)}
    y, u = rng.normal(size=(STEPS, 2)), rng.normal(size=(STEPS, 1))
    y[3, 0] = np.nan
    return kf.ContinuousModel(**fields, sampled=True), rng.uniform(0.1, 1, STEPS).cumsum(), y, u


def stamped(plant, times, y, u):
    return kf.filter(plant.discretize(times=times, hold="linear"), y, u).mean


def forecast(plant, times, y, u):
    model = plant.discretize(0.5)
    return kf.forecast(model, kf.filter(model, y, u), STEPS, u).mean


def bucy(plant, times, y, u):
    return kf.kalman_bucy(plant, times, y, u).mean


def observer(plant, times, y, u):
    system = kf.steady_state(plant.discretize(0.5)).observer
    return system.simulate(np.hstack([y, u])[4:], x0=plant.x0)


def regulated(plant, times, y, u):
    """The states that the controller's answers to these readings would cause."""
    model = plant.discretize(0.5)
    design = kf.lqg(model, np.linalg.inv(plant.P0), 1)
    return design.controller.simulate(np.array(y)[4:], x0=plant.x0) @ model.B.T


functions = pytest.mark.parametrize("states", [stamped, forecast, bucy, observer, regulated])


def assert_same(found, expected):
    assert_allclose(found, expected, 1e-7, 1e-9, equal_nan=False)


@functions
@seeds
def test_an_offset_that_the_data_have_too(states, seed):
    plant, times, y, u = draw(seed)
    moved = plant.replace(y_offset=plant.y_offset + np.array([20, -300]))
    assert_same(states(moved, times + 1000, y + [20, -300], u), states(plant, times, y, u))


@functions
@seeds
def test_a_change_of_units(states, seed):
    (plant, times, y, u), a, b = draw(seed), np.array([[100], [0.1]]), np.array([[0.01], [30]])
    scales = {"A": a / a.T, "B": a, "C": b / a.T, "G": a, "R": b * b.T, "P0": a * a.T}
    scales |= {"x0": a[:, 0], "x_offset": a[:, 0], "y_offset": b[:, 0]}
    scaled = plant.replace(**{name: getattr(plant, name) * by for name, by in scales.items()})
    assert_same(states(scaled, times, y * b.T, u) / a.T, states(plant, times, y, u))


@functions
@seeds
def test_the_order_of_the_sensors(states, seed):
    plant, times, y, u = draw(seed)
    swapped = plant.replace(C=plant.C[::-1], R=plant.R[::-1, ::-1], y_offset=plant.y_offset[::-1])
    assert_same(states(swapped, times, y[:, ::-1], u), states(plant, times, y, u))


@functions
@seeds
def test_a_pandas_wrapper(states, seed):
    plant, times, y, u = draw(seed)
    index = pd.date_range("2024", periods=STEPS, tz="Europe/Kyiv")
    frames = pd.Series(times), pd.DataFrame(y, index), pd.DataFrame(u, index.tz_convert("UTC"))
    assert_same(states(plant, *frames), states(plant, times, y, u))


@seeds
def test_a_cut_into_pieces_and_a_copy_with_the_same_values(seed):
    (plant, times, y, u), cut, fading = draw(seed), 2 + seed % 8, 1.1

    def run(rows, **start):
        model = plant.discretize(times=times[rows], hold="linear")
        model = model.replace(**{name: np.array(getattr(model, name)) for name in "ABCGQR"})
        return kf.filter(model, y[rows], u[rows], fading=fading, **start)

    whole = kf.filter(plant.discretize(times=times, hold="linear"), y, u, fading=fading)
    first = run(np.s_[:cut])
    second = run(np.s_[cut:], start=first.next)
    assert_same(np.vstack([first.mean, second.mean]), whole.mean)
    assert_same(first.log_likelihood + second.log_likelihood, whole.log_likelihood)


@seeds
def test_an_offset_of_a_tracked_output_and_its_reference(seed):
    def run(shift):
        model = draw(seed)[0].discretize(0.5).replace(y_offset=[shift, 3 * shift])
        options = {"reference": shift + 2 * (np.arange(40) < 20), "limits": (-0.5, 0.5)}
        return kf.simulate_loop(model, kf.lqg(model, 1, 1, track=0), KEY, 40, **options)

    assert_same(run(50.0).x, run(0.0).x)
