import control
import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import kfjax as kf
from tests.filters.test_steady import KINDS, random_model
from tests.transforms import assert_differentiable

STATE_COST, INPUT_COST = np.diag([1.0, 2.0, 0.5]), 0.3


def cost_with(model, controller):
    """The stationary cost of any controller on the model, with SciPy alone."""
    m, c = jax.tree.map(np.asarray, (model, controller))
    x, z, w, v = np.split(np.eye(10), [3, 6, 8])
    u = np.linalg.solve(np.eye(1) - c.D @ m.D, c.C @ z + c.D @ (m.C @ x + v))
    y = m.C @ x + m.D @ u + v
    A, G = np.split(np.vstack([m.A @ x + m.B @ u + m.G @ w, c.A @ z + c.B @ y]), [6], axis=1)
    noise = np.block([[m.Q, m.N], [m.N.T, m.R]])
    if isinstance(model, kf.Model):
        assert abs(np.linalg.eigvals(A)).max() < 1
        P = scipy.linalg.solve_discrete_lyapunov(A, G @ noise @ G.T)
    else:
        assert np.linalg.eigvals(A).real.max() < 0
        P = scipy.linalg.solve_continuous_lyapunov(A, -G @ noise @ G.T)
    return np.sum((x.T @ STATE_COST @ x + INPUT_COST * u.T @ u) * scipy.linalg.block_diag(P, noise))


@pytest.mark.parametrize("kind", KINDS)
@given(seed=st.integers(0, 2**32 - 1))
def test_gain_and_cost_against_python_control_and_scipy(kind, seed):
    model = random_model(kind, seed)
    design = kf.lqg(model, STATE_COST, INPUT_COST)
    regulator = control.dlqr if kind is kf.Model else control.lqr
    assert_allclose(design.gain, regulator(model.A, model.B, STATE_COST, INPUT_COST)[0], rtol=1e-6)
    assert_allclose(design.cost, cost_with(model, design.controller), rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_no_nearby_controller_does_better(kind):
    model, normal = random_model(kind, 3), np.random.default_rng(0).normal
    design = kf.lqg(model, STATE_COST, INPUT_COST)
    for _ in range(20):
        moved = jax.tree.map(lambda M: M * (1 + 1e-4 * normal(size=M.shape)), design.controller)
        assert cost_with(model, moved) > design.cost


def test_without_feedthrough_the_cost_is_higher_and_still_right():
    model = random_model(kf.Model, 3)
    design = kf.lqg(model, STATE_COST, INPUT_COST, feedthrough=False)
    assert not design.controller.D.any()
    assert_allclose(design.cost, cost_with(model, design.controller), rtol=1e-9)
    assert design.cost > 1.01 * kf.lqg(model, STATE_COST, INPUT_COST).cost


@pytest.mark.parametrize("kind", KINDS)
def test_the_simulated_loop_has_the_stated_cost(kind):
    design = kf.lqg(random_model(kind, 3), STATE_COST, INPUT_COST)
    loop = design.closed_loop if kind is kf.Model else design.closed_loop.discretize(0.5)
    run = jax.tree.map(np.asarray, kf.simulate(loop, jax.random.key(0), 200_000))
    x, y, u = run.x[:, :3], run.y[:, :2], run.y[:, 2]
    blocks = (((x @ STATE_COST) * x).sum(1) + INPUT_COST * u**2).reshape(100, -1).mean(1)
    assert abs(blocks.mean() - design.cost) < 4 * blocks.std() / 10 < 0.05 * design.cost
    if kind is kf.Model:
        replayed = design.controller.simulate(y[:50], x0=loop.x0[3:])
        assert_allclose(replayed[:, 0], u[:50], rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_gradient_of_the_design_and_its_steady_state(kind):
    def loss(p):
        design = kf.lqg(kind(A=p[0], B=p[1], C=p[2], D=p[3], Q=p[4], R=p[5], N=p[6]), p[7], p[8])
        return design.cost + (design.controller.A + design.filter.gain + design.filter.cov).sum()

    point = np.array([1.2, 0.8, 0.7, 0.3, 1.0, 0.5, 0.2, 2.0, 0.4])
    assert_differentiable(loss, point, hessian=False)


def test_float32_under_vmap_flags_only_the_bad_members():
    single = jax.tree.map(np.float32, kf.Model(A=2, B=1, C=1, Q=0, R=1))
    run = jax.vmap(lambda B, q: kf.lqg(single.replace(B=B), q, 1))
    batch = run(np.float32([1, 0, 1]), np.float32([0, 1, -0.1]))
    assert batch.ok.tolist() == [True, False, False] and np.isnan(batch.cost[1:]).all()
    assert batch.cost.dtype == batch.closed_loop.Q.dtype == np.float32
    assert_allclose([batch.gain[0, 0, 0], batch.cost[0]], [1.5, 6.75], rtol=1e-6)


@pytest.mark.parametrize(
    "changes, costs, message",
    [
        ({"B": 0}, (1, 1), "not stabilisable: the mode at 2 .* no input reaches it"),
        ({"C": 0}, (1, 1), "not detectable"),
        ({"A": 1, "Q": 1}, (0, 1), "state_cost puts no cost on it"),
        ({"D": 1 / 1.125}, (0, 1), "feedthrough=False"),
        ({"B": None}, (1, 1), "no input moves the state"),
        ({}, (-1, 1), "state_cost must be positive semi-definite"),
        ({}, (1, [1, 2]), r"input_cost has shape \(2,\), but \(1, 1\)"),
    ],
)
def test_errors_name_the_cause(changes, costs, message):
    with pytest.raises(ValueError, match=message):
        kf.lqg(kf.Model(**({"A": 2, "B": 1, "C": 1, "D": 0, "Q": 0, "R": 1} | changes)), *costs)


@pytest.mark.slow
@pytest.mark.parametrize("dtype, unit, rtol", [(np.float64, 1e10, 1e-9), (np.float32, 1e6, 1e-3)])
def test_the_units_of_the_inputs_change_nothing(dtype, unit, rtol):
    def design(units):
        rng = np.random.default_rng(0)
        A, B, C, D = (rng.normal(size=shape) for shape in [(3, 3), (3, 2), (2, 3), (2, 2)])
        model = kf.Model(A=0.5 * A, B=B * units, C=C, D=D * units, Q=1, R=1)
        return kf.lqg(jax.tree.map(dtype, model), 1, dtype(units**2), track=0)

    units = np.array([1, unit])
    scaled, expected = design(units), design(np.ones(2))
    assert_allclose(scaled.cost, expected.cost, rtol)
    assert_allclose(units[:, None] * scaled.controller(2.0), expected.controller(2.0), 10 * rtol)


@pytest.mark.parametrize("kind", KINDS)
def test_tracking_against_the_regulator_with_integrators(kind):
    model, discrete = jax.tree.map(np.asarray, random_model(kind, 3)), kind is kf.Model
    design = kf.lqg(model, STATE_COST, INPUT_COST, track=1, integral_cost=0.7)
    A = np.block([[model.A, np.zeros((3, 1))], [model.C[1:], discrete]])
    q = scipy.linalg.block_diag(STATE_COST, 0.7)
    regulator = control.dlqr if discrete else control.lqr
    assert_allclose(design.gain, regulator(A, np.vstack([model.B, model.D[1:]]), q, INPUT_COST)[0])

    # The controller, joined by python-control to a plant with another gain, follows the reference.
    plant = control.ss(model.A, 1.01 * model.B, model.C, model.D, discrete)
    wiring = np.array([[0, 0, 1], [1, 0, 0], [0, 1, 0], [0, 0, 0]])
    loop = control.feedback(control.append(plant, design.controller.to_control()), wiring, sign=1)
    assert_allclose(control.dcgain(loop)[1, 3], 1)

    closed = jax.tree.map(np.asarray, design.closed_loop)
    assert_allclose(control.dcgain(closed.to_control())[1], 1)
    W = closed.G @ closed.Q @ closed.G.T
    lyapunov = control.dlyap if discrete else control.lyap
    P, own = lyapunov(closed.A, (W + W.T) / 2), np.ix_([0, 1, 2, 6], [0, 1, 2, 6])
    power = (closed.C @ P @ closed.C.T + closed.R)[2, 2]
    assert_allclose(design.cost, np.sum(q * P[own]) + INPUT_COST * power, rtol=1e-7)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"track": [0, 1]}, "track names 2 outputs, but the model has only 1 input"),
        ({"track": 2}, "track=2 is out of range"),
        ({"track": 1}, "hold the tracked outputs"),
        ({"track": 0, "integral_cost": -1}, "integral_cost must be positive semi-definite"),
    ],
)
def test_errors_of_tracking(options, message):
    with pytest.raises(ValueError, match=message):
        kf.lqg(kf.Model(A=0.5, B=1, C=[[1], [0]], Q=1, R=1), 1, 1, **options)


@pytest.mark.slow
def test_a_sensors_offset_costs_nothing():
    model = kf.Model(A=0.9, B=1, C=1, Q=0.01, R=0.01, y_offset=20)
    design = kf.lqg(model, 1, 1)
    run = kf.simulate_loop(model, design, jax.random.key(0), 20_000)
    assert_allclose(design.cost, kf.lqg(model.replace(y_offset=None), 1, 1).cost, rtol=1e-12)
    assert_allclose(np.mean(run.x**2 + run.u**2), design.cost, rtol=0.05)
    assert_allclose(design.controller.simulate(run.y), run.u, atol=1e-12)
    estimate = design.filter.observer.simulate(np.hstack([run.y, run.u]))
    assert_allclose(estimate, run.estimate, atol=1e-12)
    with pytest.raises(ValueError, match="y_offset varies in time"):
        kf.lqg(model.replace(y_offset=np.ones((5, 1))), 1, 1)


@pytest.mark.parametrize("kind", KINDS)
def test_a_load_is_met_by_the_cheapest_constant_input(kind):
    plain, load, shift = random_model(kind, 3), np.array([1, -2, 0.5]), np.array([20.0, -7])
    design = kf.lqg(plain.replace(x_offset=load, y_offset=shift), STATE_COST, INPUT_COST)
    m, loop, c = jax.tree.map(np.asarray, (plain, design.closed_loop, design.controller))

    def drift(A):
        return A - np.eye(len(A)) * (kind is kf.Model)

    # Least squares over all points of rest: x = -drift⁻¹ (B u + load).
    per_u, free = np.split(-np.linalg.solve(drift(m.A), np.column_stack([m.B, load])), 2, axis=1)
    u = -np.linalg.solve(per_u.T @ STATE_COST @ per_u + INPUT_COST, per_u.T @ STATE_COST @ free)[0]
    x = per_u @ u + free[:, 0]
    y, rest = m.C @ x + m.D @ u + shift, -np.linalg.solve(drift(loop.A), loop.x_offset)
    assert_allclose(np.r_[rest, loop.C @ rest + loop.y_offset], np.r_[x, x, y, u], 1e-8)
    assert_allclose(c.C @ x + c.D @ y + c.y_offset, u, 1e-8)
    assert_allclose(drift(c.A) @ x + c.B @ y + c.x_offset, 0, atol=1e-8)
    extra = design.cost - kf.lqg(plain, STATE_COST, INPUT_COST).cost
    assert_allclose(extra, x @ STATE_COST @ x + INPUT_COST * u @ u, 1e-8)
