import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag, solve_discrete_are
from scipy.optimize import minimize

import kfjax as kf
from tests.transforms import assert_differentiable

STEPS = 6


def random_fields(rng, varying=False, n=3, m=2, q=2):
    time = (STEPS,) if varying else ()
    root = rng.normal(size=(*time, q + m, q + m + 2))
    noise = root @ root.mT / 4
    shapes = {"A": (n, n), "B": (n, 1), "C": (m, n), "D": (m, 1), "G": (n, q)}
    shapes |= {"x_offset": (n,), "y_offset": (m,)}
    fields = {name: 0.6 * rng.normal(size=time + shape) for name, shape in shapes.items()}
    fields |= {"Q": noise[..., :q, :q], "N": noise[..., :q, q:], "R": noise[..., q:, q:]}
    root = rng.normal(size=(n, n))
    return fields | {"x0": rng.normal(size=n), "P0": root @ root.T}


def dense(model, u):
    """All states and measurements as affine maps of independent sources with covariance `cov`."""
    n, m, q = len(model.x0), model.C.shape[-2], model.G.shape[-1]
    sources = np.eye(1 + n + STEPS * (q + m))
    one, x = sources[:1], np.outer(model.x0, sources[0]) + sources[1 : 1 + n]
    blocks = [0, np.zeros((n, n)) if model.P0 is None else np.asarray(model.P0)]
    states, outputs = [], []
    for k, noise in enumerate(np.split(sources[1 + n :], STEPS)):
        now = jax.tree.map(np.asarray, model)._arguments()
        now = {name: 0 * np.zeros(1) if a is None else np.asarray(a) for name, a in now.items()}
        now |= {name: now[name][k] for name in model._varying()}
        N = np.broadcast_to(now["N"], (q, m))
        blocks.append(np.block([[now["Q"], N], [N.T, now["R"]]]))
        states.append(x)
        outputs.append(
            now["C"] @ x + noise[q:] + (now["D"] @ u[k] + now["y_offset"])[:, None] * one
        )
        x = now["A"] @ x + now["G"] @ noise[:q] + (now["B"] @ u[k] + now["x_offset"])[:, None] * one
    return states, outputs, block_diag(*blocks)


def dense_error(design, truth, u):
    xd, yd, cov = dense(design, u)
    xt, yt, moments = dense(truth, u)
    moments[0, 0] = 1
    errors = []
    for k in range(STEPS):
        assumed, seen = np.vstack(yd[: k + 1]), np.vstack(yt[: k + 1])
        weights = np.linalg.solve(assumed @ cov @ assumed.T, assumed @ cov @ xd[k].T).T
        error = xt[k] - weights @ seen
        error[:, 0] -= xd[k][:, 0] - weights @ assumed[:, 0]
        errors.append(error @ moments @ error.T)
    return np.array(errors)


@given(st.integers(0, 2**32), st.booleans())
def test_equals_dense_algebra_when_every_field_differs(seed, varying):
    rng = np.random.default_rng(seed)
    design, truth = (kf.Model(**random_fields(rng, varying)) for _ in range(2))
    u = rng.normal(size=(STEPS, 1))
    errors = kf.mean_square_error(design, truth, STEPS, u)
    np.testing.assert_allclose(errors, dense_error(design, truth, u), rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("plain", ["design", "truth"])
def test_either_model_may_lack_fields(plain):
    rng = np.random.default_rng(1)
    full, bare = kf.Model(**random_fields(rng, True)), kf.Model(**random_fields(rng, q=1))
    bare = bare.replace(B=None, D=None, N=None, x_offset=None, y_offset=None)
    design, truth = (bare, full) if plain == "design" else (full, bare.replace(P0=None))
    u = rng.normal(size=(STEPS, 1))
    errors = kf.mean_square_error(design, truth, STEPS, u)
    np.testing.assert_allclose(errors, dense_error(design, truth, u), rtol=1e-9)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-12), (np.float32, 1e-5)])
@pytest.mark.slow
def test_a_huge_or_overflowing_state_costs_no_digits(dtype, rtol):
    fields = {"A": [[2, 0], [0, 0.5]], "C": [[1, 0], [0, 1]], "Q": 1, "R": 1, "P0": 1}
    model = kf.Model(**fields, x0=np.array([1e12, 0], dtype))
    errors = kf.mean_square_error(model, model, 2000)
    assert errors.dtype == dtype
    np.testing.assert_allclose(errors[0], np.eye(2) / 2, rtol=rtol)
    np.testing.assert_allclose(errors[40:, 0, 0], (1 + 5**0.5) / 4, rtol=rtol)

    # The stable state may be mismodelled, and the overflowing one may not.
    wrong = kf.mean_square_error(model.replace(A=[[2, 0], [0, 0.9]]), model, 2000)
    np.testing.assert_allclose(wrong[-1], wrong[40], rtol=rtol)
    assert wrong[-1, 1, 1] > 1.01 * errors[-1, 1, 1]
    with pytest.raises(ValueError, match="overflow"):
        kf.mean_square_error(model.replace(A=[[2.001, 0], [0, 0.5]]), model, 2000)


@pytest.mark.slow
def test_after_an_overflow_only_derivatives_that_need_the_state_are_lost():
    truth = kf.Model(A=2, C=1, Q=1, R=1, P0=1)

    slopes = jax.jit(jax.grad(lambda design, k: kf.mean_square_error(design, truth, 1200)[k, 0, 0]))
    early, late = slopes(truth.replace(R=3), 60), slopes(truth.replace(R=3), 1199)
    np.testing.assert_allclose(late.R, early.R, rtol=1e-10)
    assert early.R > 0 and not np.isfinite(late.A)


def test_a_diffuse_design_is_the_limit_of_a_vague_one():
    rng = np.random.default_rng(3)
    design, truth = (kf.Model(**random_fields(rng)) for _ in range(2))
    u = rng.normal(size=(STEPS, 1))
    errors = kf.mean_square_error(design.replace(diffuse=True), truth, STEPS, u)
    np.testing.assert_allclose(errors, dense_error(design.replace(P0=1e7), truth, u), rtol=1e-4)


@pytest.mark.slow
def test_a_vague_start_before_a_precise_sensor():
    model = kf.Model(A=[[1, 1], [0, 1]], C=[1, 0], Q=0, R=1e-8, P0=1e12)
    k = np.arange(2, 7)  # the end of a line fitted to k points
    expected = 1e-8 * np.column_stack([(4 * k - 2) / (k * (k + 1)), 12 / (k**3 - k)])
    errors = kf.mean_square_error(model, model, STEPS)
    np.testing.assert_allclose(errors[1:].diagonal(0, 1, 2), expected, rtol=1e-6)


def test_fading_reaches_the_filter():
    model = kf.Model(A=1, C=1, Q=0, R=1, P0=1)
    errors = kf.mean_square_error(model, model, 3, fading=2)
    np.testing.assert_allclose(errors[:2, 0, 0], [1 / 2, 1 / 18 + 4 / 9])  # gains 1/2, then 2/3


@pytest.mark.slow
def test_derivatives():
    rng = np.random.default_rng(2)
    design, truth = (kf.Model(**random_fields(rng, n=2, m=1, q=1)) for _ in range(2))
    u = rng.normal(size=STEPS)
    leaves, tree = jax.tree.flatten((design, truth))

    def loss(scales):
        models = tree.unflatten([leaf * scales[i] for i, leaf in enumerate(leaves)])
        return kf.mean_square_error(*models, STEPS, u).mean()

    assert_differentiable(loss, np.ones(len(leaves)))


def test_invalid_values_give_nan_under_vmap():
    model = kf.Model(A=0.9, C=1, Q=1, R=1, P0=1)

    def error(assumed, true):
        return kf.mean_square_error(model.replace(Q=assumed), model.replace(Q=true), 3)

    errors = jax.vmap(error)(jnp.array([1, -0.1, 1]), jnp.array([1, 1, -0.1]))
    np.testing.assert_allclose(errors[0, 0], 0.5)
    assert np.isnan(errors[1:]).all()


@pytest.mark.parametrize(
    ("design", "truth", "u", "message"),
    [
        ({}, {"A": np.eye(2), "C": [1, 0]}, None, r"truth.A has shape \(2, 2\), but \(1, 1\)"),
        ({}, {"C": [[1], [1]]}, None, "as many outputs"),
        ({"B": 1}, {"B": [[1, 1]]}, np.ones(3), "as many inputs"),
        ({}, {"B": 1}, None, "u is needed"),
        ({}, {}, np.ones(3), "neither B nor D"),
        ({}, {"Q": np.ones((4, 1, 1))}, None, r"truth.Q has shape \(4, 1, 1\)"),
        ({}, {"diffuse": True}, None, "truth cannot start from diffuse"),
        ({"P0": None}, {}, None, "what is known of the state"),
        ({"Q": 0, "R": 0}, {}, None, "is singular at step 1"),
    ],
)
def test_bad_input(design, truth, u, message):
    fields = {"A": 1, "C": 1, "Q": 1, "R": 1, "P0": 1}
    with pytest.raises(ValueError, match=message):
        kf.mean_square_error(kf.Model(**fields | design), kf.Model(**fields | truth), 3, u)


@pytest.mark.parametrize("time", [(), (STEPS,)])
def test_a_given_gain_equals_dense_algebra(time):
    rng = np.random.default_rng(0)
    design, truth = (kf.Model(**random_fields(rng)) for _ in range(2))
    u, K = rng.normal(size=(STEPS, 1)), 0.3 * rng.normal(size=(*time, 3, 2))
    states, outputs, moments = dense(truth, u)
    moments[0, 0], one, d = 1, np.eye(len(moments))[0], jax.tree.map(np.asarray, design)
    x, expected = np.outer(d.x0, one), []
    for k, gain in enumerate(np.broadcast_to(K, (STEPS, 3, 2))):
        x = x + gain @ (outputs[k] - d.C @ x - np.outer(d.D @ u[k] + d.y_offset, one))
        expected.append((states[k] - x) @ moments @ (states[k] - x).T)
        x = d.A @ x + np.outer(d.B @ u[k] + d.x_offset, one)
    found = kf.mean_square_error(design.replace(P0=None), truth, STEPS, u, gain=K)
    np.testing.assert_allclose(found, expected, 1e-10)


@pytest.mark.slow
def test_a_tuned_constant_gain_is_the_steady_kalman_gain():
    model = kf.Model(A=[[1, 1], [0, 1]], C=[1, 0], Q=0.1, R=1, P0=1)
    P = solve_discrete_are(model.A.T, model.C.T, model.Q, model.R)

    def settled(K):
        return jnp.trace(kf.mean_square_error(model, model, 80, gain=K)[-1])

    best = minimize(jax.jit(jax.value_and_grad(settled)), [0.4, 0.1], jac=True, tol=1e-10)
    np.testing.assert_allclose(best.x, P[0] / (P[0, 0] + 1), 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gain": np.ones((2, 2))}, r"gain has shape \(2, 2\)"),
        ({"gain": np.ones((3, 1, 1))}, "one entry for each step"),
        ({"gain": np.nan}, "gain must be finite"),
        ({"gain": 0.5, "fading": 1.1}, "give them or gain"),
        ({"gain": 1e100}, "the filter is unstable"),
    ],
)
def test_a_bad_gain(options, message):
    model = kf.Model(A=0.9, C=1, Q=1, R=1, P0=1)
    with pytest.raises(ValueError, match=message):
        kf.mean_square_error(model, model, STEPS, **options)
