import ast
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kfjax as kf
from kfjax._filters import learning
from tests.oracle import assert_fields, random_problem
from tests.transforms import assert_differentiable

MODEL = kf.Model(A=0.95, C=1, Q=0.1, R=1, P0=1)
ADAPT = kf.Adaptive()


def jump(q, r, runs=40, steps=2000):
    """The true model, whose noises change halfway, with its states and readings."""
    Q, R = (np.repeat([old, old * by], steps // 2) for old, by in ((0.1, q), (1.0, r)))
    w, v = np.random.default_rng(0).normal(size=(2, runs, steps))
    x = np.zeros((runs, steps))
    for k in range(steps - 1):
        x[:, k + 1] = 0.95 * x[:, k] + np.sqrt(Q[k]) * w[:, k]
    return MODEL.replace(Q=Q[:, None, None], R=R[:, None, None]), x, x + np.sqrt(R) * v


@pytest.mark.parametrize(("q", "r"), [(1, 1), (20, 1), (1, 20)])
def test_it_nearly_equals_a_filter_that_is_told_of_a_jump(q, r):
    truth, x, records = jump(q, r)
    fixed, told, adaptive = (
        np.mean((np.array([kf.filter(model, y, **how).mean for y in records])[..., 0] - x) ** 2)
        for model, how in ((MODEL, {}), (truth, {}), (MODEL, {"adapt": ADAPT}))
    )
    assert adaptive < (1.03 * fixed if q == r else told + 0.15 * (fixed - told))


@pytest.mark.parametrize("diffuse", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_it_is_the_kalman_filter_of_the_noises_that_it_reports(diffuse):
    fields, y, u = random_problem(3, gaps=0.2, steps=30)
    model = kf.Model(**fields, diffuse=diffuse)
    result = kf.filter(model, y, u, adapt=ADAPT)
    noises, root = result.adapted, np.sqrt(result.adapted.scale)
    assert (np.ptp(root, axis=0) > 0.1).all() and (root[0] == 1).all()
    N = model.N * root[:, :1, None] * root[:, None, 1:]
    expected = kf.filter(model.replace(Q=noises.Q, R=noises.R, N=N), y, u)
    assert_fields(result, expected, ("mean", "cov", "innovation_cov", "log_likelihood"))


@pytest.mark.slow
def test_it_remembers_the_derivatives_of_the_prediction():
    fields, y, u = random_problem(4, gaps=0.2)
    model, frozen = kf.Model(**fields), kf.Adaptive()

    def ahead(logs):
        q, r = jnp.exp(logs[0] / 2), jnp.exp(logs[1:] / 2)
        scaled = model.replace(Q=model.Q * q * q, R=model.R * jnp.outer(r, r), N=model.N * q * r)
        return (belief := kf.filter(scaled, y, u).next).mean, belief.cov

    dx, dP = jax.jacfwd(ahead)(jnp.zeros(3))
    start = kf.filter(model.at(slice(1)), y[:1] * np.nan, u[:1], adapt=frozen).next
    logs, information, *zeros = jax.tree.map(jnp.zeros_like, start._stream.kept["adapt"])
    sure = type(start._stream)({}, {"adapt": (logs, 1e15 * jnp.eye(3), *zeros)})  # so θ stays at 0
    start = kf.Gaussian(model.x0, model.P0)
    object.__setattr__(start, "_stream", sure)
    *_, found_dx, found_dP = kf.filter(model, y, u, adapt=frozen, start=start).next._stream.kept[
        "adapt"
    ]
    assert_allclose(found_dx[..., 0].T, dx, 1e-8, 1e-10)
    assert_allclose(np.moveaxis(found_dP, 0, -1), dP, 1e-8, 1e-10)


def test_each_sensor_has_its_own_scale_and_only_the_free_ones_move():
    model = MODEL.replace(C=[[1], [1]], R=1)
    y = kf.simulate(model.replace(R=[1, 25]), jax.random.key(0), 1000).y
    scale = kf.filter(model, y, adapt=kf.Adaptive("R")).adapted.scale
    assert (scale[:, 0] == 1).all()
    assert_allclose(scale[500:, 1:].mean(0), [1, 25], 0.25)


@pytest.mark.slow
@pytest.mark.parametrize("G", [1, lambda x, u: jnp.ones((1, 1))], ids=["matrix", "function"])
def test_a_nonlinear_model_behind_a_gate_in_float32(G):
    y = jump(20, 1, runs=1, steps=400)[2][0]
    y[300] = 1e3
    expected = kf.filter(MODEL, np.where(y == 1e3, np.nan, y), adapt=ADAPT, robust=kf.Gate())
    with jax.enable_x64(False):
        plant = kf.NonlinearModel(
            f=lambda x, u: 0.95 * x, h=lambda x, u: x, G=G, Q=0.1, R=1, x0=[0], P0=1
        )
        result = kf.filter(plant, y, adapt=ADAPT, robust=kf.Gate())
    assert result.outlier[300] and result.mean.dtype == result.adapted.Q.dtype == np.float32
    assert_fields(result.adapted, expected.adapted, ("Q", "R"), 1e-3)


@pytest.mark.slow
def test_derivatives_pass_through_a_cut():
    y = jump(20, 1, runs=1, steps=8)[2][0]

    def loss(p):
        model = MODEL.replace(Q=p[0])
        first = kf.filter(model, y[:4], adapt=kf.Adaptive(forgetting=p[1]))
        return first.mean.sum() + kf.log_likelihood(model, y[4:], start=first.next)

    assert_differentiable(loss, np.array([0.1, 0.9]), hessian=False)


def test_the_step_needs_only_the_public_names():
    imports = [
        x for x in ast.parse(inspect.getsource(learning)).body if isinstance(x, ast.ImportFrom)
    ]
    names = {alias.name for x in imports if x.module.startswith("kfjax") for alias in x.names}
    assert names and names <= set(kf.extend.__all__)


def test_bad_input():
    for call, message in [
        (lambda: kf.Adaptive("P0"), "free must be"),
        (lambda: kf.Adaptive(()), "free must be"),
        (lambda: kf.Adaptive(forgetting=1.5), "forgetting must be"),
        (lambda: kf.filter(MODEL, [1], adapt=True), "adapt must be"),
        (lambda: kf.filter(MODEL, [1], adapt=ADAPT, method="parallel"), "no adapt="),
        (lambda: kf.smooth(MODEL, [1], start=kf.filter(MODEL, [1], adapt=ADAPT)), "no smoother"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_forecast_goes_on_with_the_learned_noises():
    y = jump(20, 1, runs=1, steps=400)[2][0]
    ahead = kf.forecast(MODEL, kf.filter(MODEL, y, adapt=ADAPT), 5)
    through = kf.filter(MODEL, np.r_[y, 5 * [np.nan]], adapt=ADAPT)
    assert_allclose(ahead.cov, through.pred_cov[400:], 1e-9)
    assert_allclose(ahead.y_cov, through.innovation_cov[400:], 1e-9)
