"""An accelerator's choices, run on the CPU, and what a program that is meant for one may hold."""

import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kfjax as kf
from kfjax._backend import platforms, product
from tests.manual.running import run_python
from tests.oracle import SMOOTHED, assert_fields, oracle, random_problem
from tests.transforms import products_in


@pytest.mark.parametrize("form", [platforms.cpu_product, platforms.accelerator_product])
@pytest.mark.parametrize(
    "left, right",
    [((3, 4), (4, 2)), ((20, 20), (20, 20)), ((40, 40), (40, 9)), ((1, 3, 4), (900, 4, 2))],
)
def test_each_form_of_a_product(form, left, right):
    A, B = (np.random.default_rng(0).normal(size=shape) for shape in (left, right))
    assert_allclose(jax.jit(form)(A, B), A @ B, 1e-12, 1e-13)


def test_a_product_under_batches_and_derivatives():
    A, B = np.random.default_rng(0).normal(size=(2, 3, 3, 3))

    def nested(times):
        grid = jax.vmap(jax.vmap(times, (None, 2)), (1, None))
        return jax.jit(jax.hessian(lambda t: jnp.sin(grid(t[0] * A, t[1] + B)).sum()))(np.ones(2))

    assert_allclose(nested(product), nested(jnp.matmul), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("room", [2**33, 4000], ids=["abreast", "in blocks"])
def test_a_batch_of_models_equals_the_oracle(as_accelerator, monkeypatch, room):
    monkeypatch.setattr(platforms, "_BLOCK_BYTES", room)
    fields, y, u = random_problem(0, n=2, m=2, steps=7)

    def model(scale):
        return kf.Model(**fields | {"P0": scale * fields["P0"], "C": scale * fields["C"]})

    def last(scales):
        return jax.vmap(lambda scale: kf.filter(model(scale), y, u).mean[-1, 0])(scales).sum()

    scales = np.linspace(0.5, 2, 7)
    with as_accelerator():
        batch = jax.jit(jax.vmap(lambda scale: kf.smooth(model(scale), y, u)))(scales)
        slopes = jax.jit(jax.grad(last))(scales)
    assert_fields(jax.tree.map(lambda x: x[-1], batch), oracle(model(2), y, u).smoothed, SMOOTHED)
    above, below = (oracle(model(2 + h), y, u).mean[-1, 0] for h in (1e-5, -1e-5))
    assert_allclose(slopes[-1], (above - below) / 2e-5, 1e-6)


@pytest.mark.parametrize("run", [kf.filter, pytest.param(kf.smooth, marks=pytest.mark.slow)])
def test_blocks_of_models_have_a_gradient_for_what_they_share(as_accelerator, monkeypatch, run):
    monkeypatch.setattr(platforms, "_BLOCK_BYTES", 4000)
    fields, y, u = random_problem(0, n=2, m=2, steps=7, varying=False, full=False)
    scales = np.linspace(0.5, 2, 7)

    def model(shared, own):
        return kf.Model(**fields | {"A": shared * fields["A"], "Q": (1 + own) * fields["Q"]})

    def last(shared):
        means = jax.vmap(lambda own: run(model(shared, own), own * y, u).mean)
        return means(scales)[:, -1, 0].sum()

    with as_accelerator(), jax.enable_x64(False):
        slope = jax.jit(jax.grad(last))(1.0)
    above, below = (
        sum(oracle(model(1 + h, own), own * y, u).mean[-1, 0] for own in scales)
        for h in (1e-5, -1e-5)
    )
    assert_allclose(slope, (above - below) / 2e-5, 1e-5)


def test_a_users_product_is_in_full_precision_and_a_branch_stays_one():
    A = np.eye(3, dtype=np.float32)

    def f(x, u):
        return jax.lax.cond(x[0] > 0, lambda: A @ x, lambda: jnp.cbrt(x))

    model = kf.NonlinearModel(f=f, h=lambda x, u: A @ x, Q=A, R=A, x0=A[0], P0=A)
    traced = jax.jit(lambda y: kf.filter(model, y).mean).trace(np.ones((20, 3), np.float32))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert products_in(text) and "stablehlo.case" in text


_LAGS = kf.StateSpace(-np.diag([1.0, 2]), np.ones((2, 1)), np.ones((1, 2)), 0)


def _fit(free):
    model = kf.Model(A=np.eye(2) / 2, C=[1, 1], Q=1, R=1, N=[[0.1], [0.1]], P0=1)
    return lambda y: kf.fit(model.replace(R=y[0]), y, free=free, method="covariance").converged


@pytest.mark.parametrize(
    "function",
    [
        lambda s: kf.Rational(_LAGS)(s),
        lambda s: kf.Rational.from_shaping_filter(_LAGS)(s),
        pytest.param(lambda y: kf.fit(kf.models.arma(2, 2), y).converged, marks=pytest.mark.slow),
        pytest.param(_fit("N"), marks=pytest.mark.slow),
        pytest.param(_fit(["C", "Q"]), marks=pytest.mark.slow),
    ],
    ids=["response", "density", "first guesses", "correlation", "free units"],
)
def test_code_that_numpy_shares_is_traced_in_full_precision(function):
    traced = jax.jit(function).trace(np.ones(30))
    assert products_in(traced.lower(lowering_platforms=("cuda",)).as_text())


@pytest.mark.parametrize("targets", [["cuda"], ["cpu", "cuda"]])
def test_export(targets):
    with jax.enable_x64(False):
        model, y = kf.Model(A=0.9, C=1, Q=1, R=1, P0=1), np.arange(20, dtype=np.float32)
        means = jax.jit(lambda y: kf.filter(model, y).mean)
        exported = jax.export.deserialize(
            jax.export.export(means, platforms=targets)(y).serialize()
        )
        assert exported.platforms == tuple(targets)
        if "cpu" in targets:
            assert_allclose(exported.call(y), oracle(model, y[:, None]).mean, 1e-6)
        symbolic = jax.ShapeDtypeStruct(jax.export.symbolic_shape("T"), np.float32)
        with pytest.raises(ValueError, match="symbolic"):
            jax.export.export(means, platforms=targets)(symbolic)


def test_float64_inside_a_float32_program():
    @jax.jit
    def last(y):
        with jax.enable_x64(True):
            model = kf.Model(A=1, C=1, Q=1e-3, R=1, x0=1e9, P0=1)
            return (kf.filter(model, y.astype(float) + 1e9).mean[-1, 0] - 1e9).astype(y.dtype)

    with jax.enable_x64(False):
        found = last(np.arange(3, dtype=np.float32))
    right = oracle(kf.Model(A=1, C=1, Q=1e-3, R=1, P0=1), np.arange(3.0)[:, None]).mean[-1, 0]
    assert_allclose(found, right, 1e-6)


@pytest.mark.filterwarnings("ignore:Some donated buffers")
@pytest.mark.parametrize(
    "run",
    [
        kf.filter,
        kf.smooth,
        lambda model, y: kf.forecast(model, kf.filter(model, y), 3),
        pytest.param(kf.fit, marks=pytest.mark.slow),
        pytest.param(lambda _, y: kf.identify(y, order=1), marks=pytest.mark.slow),
    ],
    ids=["filter", "smooth", "forecast", "fit", "identify"],
)
def test_donating_a_result_spares_the_model_and_the_record(run):
    model = kf.Model(A=0.9, C=1, Q=1, R=1, P0=1)
    y = kf.simulate(model, jax.random.key(0), 200).y
    given = jax.tree.map(np.array, (model, y))
    jax.jit(lambda result: result, donate_argnums=0)(run(model, y))
    assert eqx.tree_equal(jax.tree.map(np.array, (model, y)), given)


@pytest.mark.slow
def test_data_put_on_the_default_device_compile_nothing_new(compilations):
    model = kf.Model(A=0.9, C=1, Q=1, R=1, P0=1)
    y = np.array(kf.simulate(model, jax.random.key(0), 200).y)
    expected = kf.fit(model, y).loss
    with compilations() as compiled:
        found = kf.fit(model, jax.device_put(y, jax.devices()[0])).loss
    assert not compiled and found == expected


SECOND_DEVICE = """
import jax, numpy as np, kfjax as kf
model = kf.Model(A=0.9, C=1, Q=1, R=1, P0=1)
y = jax.device_put(kf.simulate(model, jax.random.key(0), 200).y[:, 0], jax.devices()[1])
results = [
    kf.filter(model, y).mean,
    kf.diagnose(kf.filter(model, y)).nis.value,
    kf.detect_changes(model, y).statistic,
    kf.detect_faults(model, kf.Faults.drift(model, sensors=0, Q=1e-3), y).statistic,
    kf.fit(model, y).model.Q,
    kf.identify(y, order=1).model.A,
]
print(*(each.device.id for each in results))
"""


@pytest.mark.slow
def test_a_plain_call_runs_where_y_is():
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    printed = subprocess.check_output([sys.executable, "-c", SECOND_DEVICE], env=settings)
    assert printed.split() == [b"1"] * 6


@pytest.mark.slow
def test_the_check_for_a_card_runs_on_a_cpu(tmp_path):
    small = "--records 8 --steps 20 --jobs 1 --filters filter extended"
    printed = run_python("-m", "experiments.gpu_check", *small.split(), directory=tmp_path)
    assert printed.count("differs from the CPU by 0e+00") == 4
    assert printed.count(" ms, ") == 3
