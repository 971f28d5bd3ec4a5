"""The linear hold, against an ODE solver."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import kfjax as kf
from tests.transforms import gappy, matrices, table

STEPS = 6


def problem(seed, even=False, **noise):
    rng = np.random.default_rng(seed)
    shapes = {"A": (3, 3), "B": (3, 2), "C": (1, 3), "D": (1, 2), "x_offset": 3, "x0": 3}
    fields = {name: rng.normal(size=shape) for name, shape in shapes.items()}
    fields["A"] -= np.diag([1, 2, 40])
    plant = kf.ContinuousModel(**fields | {"Q": 0, "R": 1, "P0": 0, "sampled": True} | noise)
    times = 0.4 * np.arange(STEPS) if even else rng.uniform(0.01, 1, STEPS).cumsum()
    model = plant.discretize(**({"dt": 0.4} if even else {"times": times}), hold="linear")
    return plant, model, times, rng.normal(size=(STEPS, 2))


def solved(plant, times, u):
    A, B, offset, x0 = map(np.asarray, (plant.A, plant.B, plant.x_offset, plant.x0))

    def slope(t, x):
        return A @ x + B @ [np.interp(t, times, column) for column in u.T] + offset

    states = [x0]
    for span in zip(times[:-1], times[1:], strict=True):
        states.append(solve_ivp(slope, span, states[-1], "DOP853", rtol=1e-13, atol=1e-13).y[:, -1])
    return np.array(states)


@given(st.integers(0, 1000), st.booleans())
@pytest.mark.slow
def test_the_states_are_the_plants_own(seed, even):
    plant, model, times, u = problem(seed, even)
    x = solved(plant, times, u)
    y = x @ plant.C.T + u @ plant.D.T
    assert_allclose(kf.simulate(model, jax.random.key(0), STEPS, u).x, x, 0, 1e-10)
    assert_allclose(kf.filter(model, y, u).mean, x, 0, 1e-10)
    assert_allclose(kf.forecast(model, kf.Gaussian(plant.x0, 0), STEPS, u).y_mean, y, 0, 1e-10)


@pytest.mark.slow
def test_noise_is_as_for_a_constant_hold():
    plant, model, times, u = problem(0, Q=0.5, P0=1)
    x, y = solved(plant, times, u), np.arange(STEPS, dtype=float)[:, None]
    at_rest = plant.replace(B=None, D=None, x_offset=None, x0=None).discretize(times=times)
    expected = kf.smooth(at_rest, y - x @ plant.C.T - u @ plant.D.T)
    assert_allclose(kf.smooth(model, y, u).mean, x + expected.mean, 0, 1e-10)
    assert_allclose(kf.log_likelihood(model, y, u), expected.log_likelihood, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("even", [True, False])
def test_a_record_continues_exactly(even):
    _, model, _, u = problem(1, even, Q=0.5, P0=1)
    y = np.arange(STEPS, dtype=float)
    head, tail = model.at(slice(3)), model.at(slice(3, None))
    first = kf.filter(head, y[:3], u[:3])
    rest = kf.filter(tail, y[3:], u[3:], start=first.next)
    assert_allclose(rest.mean, kf.filter(model, y, u).mean[3:], 0, 1e-10)
    unseen = kf.filter(model, np.where(y < 3, y, np.nan), u)
    assert_allclose(kf.forecast(tail, first, 3, u[3:]).mean, unseen.mean[3:], 0, 1e-10)


def test_the_steady_observer_follows_the_ramp():
    plant, model, times, u = problem(2, True, Q=0.5)
    x = solved(plant, times, u)
    readings = np.hstack([x @ plant.C.T + u @ plant.D.T, u])
    observer = kf.steady_state(model).observer
    assert_allclose(observer.simulate(readings, x0=x[0] - model.B_ramp @ u[0]), x, 0, 1e-10)


def test_the_ramp_has_its_closed_form_and_derivative():
    def ramp(rate):
        plant = kf.ContinuousModel(A=-rate, B=1, C=1, Q=1, R=1)
        return plant.discretize(2.0, hold="linear").B_ramp[0, 0]

    def exact(rate):
        return (1 + jax.numpy.expm1(-2 * rate) / (2 * rate)) / rate

    assert_allclose(jax.value_and_grad(ramp)(0.7), jax.value_and_grad(exact)(0.7), rtol=1e-12)


def test_copies_keep_the_ramp_and_lqg_refuses_it():
    plant, model, _, _ = problem(0, True)
    assert_allclose(model.replace(R=2).B_ramp, model.B_ramp)
    assert_allclose(model.replace(B=np.array(model.B)).B_ramp, model.B_ramp)
    with pytest.raises(ValueError, match="both B and B_ramp"):
        model.replace(B=2 * model.B)
    assert_allclose(model.replace(B=2 * model.B, B_ramp=2 * model.B_ramp).B_ramp, 2 * model.B_ramp)
    assert model.replace(B=None, D=None).B_ramp is None
    augmented = kf.augment(model, kf.Faults.bias(model, sensors=0, P0=1))
    assert_allclose(augmented.B_ramp, np.vstack([model.B_ramp, [0, 0]]))
    with pytest.raises(ValueError, match='hold="linear"'):
        kf.lqg(model, 1, 1)
    with pytest.raises(ValueError, match="hold must be"):
        plant.discretize(1, hold="foh")


def _likelihood_with_blanks(theta, y):
    """A linear hold on uneven stamps, and an R that is NaN with the gaps."""
    fields = matrices(theta, continuous=True)
    R = jax.numpy.where(y[:, :, None] > 1, np.nan, fields["R"][None])
    plant = kf.ContinuousModel(**fields | {"R": R}, B=theta, P0=1)
    model = plant.discretize(times=theta.cumsum(), hold="linear")
    return kf.log_likelihood(model, gappy(y), y[:, 0])


test_transformations = table(linear_hold=_likelihood_with_blanks)


def test_an_actuators_ramp_grows_within_each_step():
    model = kf.ContinuousModel(A=-1, B=1, C=1, Q=0, R=1, P0=0).discretize(1, hold="linear")
    faults = kf.Faults.ramp(model, sensors=0, actuators=0, slope_P0=0).replace(f0=[0, 0, 0, 0.1])
    t = np.arange(20)
    run = kf.simulate(kf.augment(model, faults), jax.random.key(0), 20, np.zeros(20))
    np.testing.assert_allclose(run.x[:, 0], 0.1 * (t - 1 + np.exp(-t)), atol=1e-12)
