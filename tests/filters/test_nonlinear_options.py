"""`project`, a G that is a function, and `iterations`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import kfjax as kf
from tests.filters.test_nonlinear import PENDULUM, STEPS, U, Y, sight, swing
from tests.oracle import FILTERED, SMOOTHED, assert_fields, oracle

TIGHT = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
LEVEL = {"f": lambda x, u: 0.9 * x, "h": lambda x, u: x, "Q": 0.1, "R": 0.5, "x0": 1, "P0": 1}


@pytest.mark.slow
def test_projected_means():
    model, y = kf.NonlinearModel(**LEVEL, project=lambda x: jnp.maximum(x, 0)), Y[:, 1]
    x, P, steps = 1.0, 1.0, []
    for reading in y:
        K = 0 if np.isnan(reading) else P / (P + 0.5)
        x += K * (np.nan_to_num(reading) - x)
        steps.append((max(x, 0), max(x, 0) - x))
        x, P = 0.9 * max(x, 0), 0.81 * (1 - K) * P + 0.1
    filtered, moves = np.transpose(steps)
    assert moves.any()
    # To the smoother, each move of the projection is a known input.
    pushed = kf.Model(A=0.9, C=1, Q=0.1, R=0.5, x0=1, P0=1, x_offset=0.9 * moves[:, None])
    smoothed = oracle(pushed, y).smoothed.mean[:, 0] + moves
    first = kf.filter(model, y[:6])
    rest = kf.filter(model, y[6:], start=first.next)
    assert_allclose(np.vstack([first.mean, rest.mean])[:, 0], filtered, atol=1e-12)
    assert_allclose(kf.smooth(model, y).mean[:, 0], np.maximum(smoothed, 0), atol=1e-12)
    assert kf.update(model, kf.Gaussian([0.1], 1), -5.0).mean == 0


@pytest.mark.slow
def test_unit_vectors_with_a_lag_a_gate_and_iterations():
    unit = lambda x: x / jnp.linalg.norm(x)  # noqa: E731
    model = kf.NonlinearModel(**PENDULUM, project=unit, iterations=3)
    filtered = kf.filter(model, Y, U, robust=kf.Gate())
    results = [kf.smooth(model, Y, U, robust=kf.Gate(), lag=lag) for lag in (0, 2, None)]
    assert_allclose(results[0].mean, filtered.mean, atol=1e-12)
    for result in (filtered, *results, kf.forecast(model, filtered, STEPS, U)):
        assert_allclose(np.linalg.norm(result.mean, axis=1), 1)


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["extended", "unscented"])
def test_noise_that_depends_on_the_input(rule):
    A, shape = np.array([[1, 0.1], [0, 0.9]]), np.array([[1, 0, 2], [0.5, 1, 0]])
    rest, key = {"Q": 0.1, "R": 0.5, "x0": [1, 0], "P0": 1}, jax.random.key(0)
    f, h, G = lambda x, u: A @ x, lambda x, u: x, lambda x, u: u[0] * shape
    model = kf.NonlinearModel(f=f, h=h, G=G, linearization=rule, **rest).replace(R=0.5)
    linear = kf.Model(A=A, C=np.eye(2), G=U[..., None] * shape, **rest)
    expected = oracle(linear, Y)
    assert_fields(kf.filter(model, Y, U), expected, FILTERED)
    assert_fields(kf.smooth(model, Y, U), expected.smoothed, SMOOTHED)
    assert_fields(kf.simulate(model, key, STEPS, U), kf.simulate(linear, key, STEPS), "xy")
    assert_allclose(model.linearize([0, 0], U[3]).G, linear.G[3])


@pytest.mark.slow
def test_noise_that_grows_with_the_state_of_an_ode():
    fields = LEVEL | {"G": lambda x, u: x, "Q": 0.04, "P0": 0, "dt": 2.0, "substeps": 40}
    model = kf.NonlinearModel.from_ode(**fields)
    # Along the mean's path, each moment adds Q exp(2 a dt) to the variance at the end.
    variance = 0.04 * 2 * np.exp(3.6)
    assert_allclose(kf.forecast(model, kf.Gaussian([1.0], 0), 2).cov[1], variance, 1e-3)
    assert_allclose(kf.predict(model, kf.Gaussian([1.0], 0)).cov, variance, 1e-3)
    keys = jax.random.split(jax.random.key(0), 4000)
    x = jax.vmap(lambda key: kf.simulate(model, key, 2).x[1, 0])(keys)
    assert_allclose([x.mean(), x.var()], [np.exp(1.8), np.expm1(0.08) * np.exp(3.6)], 0.1)


def test_an_iterated_update_finds_the_mode():
    model, y = kf.NonlinearModel(**PENDULUM, iterations=40), np.array([0.5, 1.4])

    def residuals(x):
        return np.append((x - [1, 0]) / 0.1**0.5, (y - sight(x, U[0])) / 0.05**0.5)

    mode = least_squares(residuals, [1, 0], "3-point", **TIGHT)
    belief = kf.update(model, kf.Gaussian([1, 0], 0.1), y, U[0])
    assert_allclose(belief.mean, mode.x, atol=1e-7)
    assert_allclose(belief.cov, np.linalg.inv(mode.jac.T @ mode.jac), atol=1e-7)


BENT = {"f": lambda x, u: x, "h": lambda x, u: jnp.arctan(x), "Q": 0, "R": 1e-4, "x0": 1.5, "P0": 4}


def test_an_iterated_update_is_damped():
    model = kf.NonlinearModel(**BENT, iterations=10)
    assert_allclose(kf.filter(model, [0.0]).mean, 1.5 / (1 + 4e4), 1e-6)
    assert_allclose(kf.filter(model.replace(x0=30, P0=1e6), [0.0]).mean, 3e-9, 1e-3)
    assert_allclose(kf.filter(model.replace(R=0), [0.0]).mean, 0, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["extended", "unscented"])
def test_the_iterated_smoother_is_damped(rule):
    model = kf.NonlinearModel(**BENT | {"x0": 4, "P0": 100}, iterations=10, linearization=rule)
    assert_allclose(kf.smooth(model, np.zeros(3)).mean, 4 / (1 + 3e6), atol=1e-6)


@pytest.mark.slow
def test_no_iteration_raises_the_cost_or_leaves_the_domain():
    model = kf.NonlinearModel(**BENT | {"h": lambda x, u: jnp.log(x), "x0": 5})
    x = [5, *(kf.filter(model.replace(iterations=k), [-2.0]).mean.item() for k in (2, 3, 12))]
    assert (np.diff((np.array(x) - 5) ** 2 / 4 + (np.log(x) + 2) ** 2 / 1e-4) < 0).all()
    assert_allclose(x[-1], np.exp(-2), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1, 4])  # the larger residuals need damping
def test_the_iterated_smoother_finds_the_mode(scale):
    model, y = kf.NonlinearModel(**PENDULUM, iterations=100), scale * Y

    @jax.jit
    def residuals(path):
        x = path.reshape(STEPS, 2)
        sensed = (np.nan_to_num(y) - jax.vmap(sight)(x, U)) * ~np.isnan(y) / 0.05**0.5
        moved = (x[1:] - jax.vmap(swing)(x, U)[:-1]) / np.sqrt([0.01, 0.02])
        return jnp.vstack([(x[0] - np.array([1, 0])) / 0.1**0.5, sensed, moved]).ravel()

    result, once = kf.smooth(model, y, U), kf.smooth(model.replace(iterations=1), y, U)
    mode = least_squares(residuals, np.ravel(once.mean), jax.jit(jax.jacfwd(residuals)), **TIGHT)
    assert_allclose(result.mean.ravel(), mode.x, atol=1e-5)
    variances = np.diag(np.linalg.inv(mode.jac.T @ mode.jac))
    assert_allclose(np.diagonal(result.cov, 0, 1, 2).ravel(), variances, 1e-4)


@pytest.mark.slow
def test_all_options_have_gradients_in_a_batch():
    def loss(p):
        G, project = lambda x, u: p * (1 + x**2), lambda x: jnp.minimum(x, p)
        h = lambda x, u: x + p * jnp.sin(x)  # noqa: E731
        model = kf.NonlinearModel(**LEVEL | {"h": h}, G=G, project=project, iterations=3)
        result = kf.smooth(model, Y[:, 0], method="covariance")
        return result.mean.sum() + result.log_likelihood

    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(loss)))(0.3 + 1e-6 * np.arange(-1, 2))
    assert_allclose(gradients[1], (values[2] - values[0]) / 2e-6, 1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"iterations": 0}, "iterations"),
        ({"state_angles": [2]}, "state_angles.*out of range"),
        ({"project": 3}, "project must be a function"),
        ({"project": lambda x: x[0]}, r"project\(x\) has shape \(\)"),
        ({"G": lambda x, u: x}, r"G\(x, u\) has shape \(2,\), but \(2, 2\)"),
    ],
)
def test_wrong_options_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        kf.filter(kf.NonlinearModel(**PENDULUM | change), Y, U)
