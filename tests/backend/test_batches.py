"""Batches: every schedule that `vmap` may take gives the answers of a plain loop."""

import functools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kfjax as kf
from kfjax._backend import fast_path
from tests.oracle import oracle, random_problem
from tests.transforms import products_in

pytestmark = pytest.mark.optimised

FIELDS, _, _ = random_problem(0, n=2, varying=False, full=False)


def filtered(scale, y):
    result = kf.filter(kf.Model(**FIELDS | {"Q": scale * FIELDS["Q"]}), y)
    return result.mean, result.cov, result.log_likelihood, result.ok


def smoothed(scale, y):
    result = kf.smooth(kf.Model(**FIELDS | {"P0": 1e6 * scale}), y)
    return result.mean, result.cov


def likelihood(scale, y):
    return kf.log_likelihood(kf.Model(**FIELDS | {"Q": scale * FIELDS["Q"]}), y)


gradient = jax.value_and_grad(likelihood)
one = functools.cache(jax.jit)


def records(count, steps, shared_gaps):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(count, steps, 2))
    early = np.arange(steps)[:, None] < 20
    return np.where(early & (rng.random(y.shape[shared_gaps:]) < 0.2), np.nan, y)


def assert_equals_loop(batch, function, scales, y):
    for i in sorted({0, len(y) // 2 - 1, len(y) // 2, len(y) - 1}):
        for actual, expected in zip(batch, one(function)(scales[i], y[i]), strict=True):
            assert_allclose(actual[i], expected, 1e-9, 1e-9)


@pytest.mark.parametrize("function", [filtered, smoothed, gradient])
@pytest.mark.slow
def test_one_model(function):
    run = jax.jit(jax.vmap(function, (None, 0)))
    for shared_gaps in (True, False):
        y = records(37, 150, shared_gaps)
        assert_equals_loop(run(1.5, y), function, np.full(37, 1.5), y)


@pytest.mark.parametrize("function, count", [(filtered, 1001), (gradient, 3)])
@pytest.mark.slow
def test_a_model_each(function, count):
    scales, y = np.linspace(0.5, 2, count), records(count, 150, False)
    assert_equals_loop(jax.jit(jax.vmap(function))(scales, y), function, scales, y)


@pytest.mark.slow
def test_a_batch_too_wide_for_one_kernel():
    fields, y, _ = random_problem(0, n=12, varying=False, full=False, gaps=0)
    run = functools.partial(kf.log_likelihood, kf.Model(**fields))
    batch = jax.jit(jax.vmap(run))(np.linspace(0, 1, 32)[:, None, None] * y)
    assert_allclose(batch[-1], oracle(kf.Model(**fields), y).log_likelihood, 1e-10)


@pytest.mark.slow
def test_a_batch_with_a_kernel_inside_each_step():
    fields, y, _ = random_problem(0, n=2, m=14, varying=False, full=False)

    def run(scale, y):
        return kf.log_likelihood(kf.Model(**fields | {"Q": scale * fields["Q"]}), y)

    grid = jax.jit(jax.vmap(jax.vmap(run, (None, 0)), (0, None)))
    batch = grid(np.array([3.0, 1.0]), np.stack([2 * y, y]))
    assert_allclose(batch[1, 1], oracle(kf.Model(**fields), y).log_likelihood, 1e-10)


def test_a_fast_body_may_hold_a_long_sum():
    total = fast_path(lambda x, *, fast: jnp.sum(x * x))
    assert jax.jit(total)(np.ones(5000)) == 5000


@pytest.mark.slow
def test_a_bad_member_spoils_only_itself():
    ok = jax.vmap(filtered, (0, None))(np.array([1.0, -1.0, 2.0]), records(1, 150, False)[0])[-1]
    assert ok.tolist() == [True, False, True]


@pytest.mark.slow
def test_a_batch_over_starts_and_offsets_shares_its_covariances():
    def run(x0, offset):
        result = kf.filter(kf.Model(**FIELDS | {"x0": x0, "y_offset": offset}), y)
        return result.mean, result.cov, result.log_likelihood, result.ok

    y = records(1, 150, False)[0]
    y[:, 1] = np.nan
    starts, offsets = np.random.default_rng(0).normal(size=(2, 37, 2))
    starts[3, 0], offsets[5, 1] = np.inf, np.nan
    batch = jax.jit(jax.vmap(run))(starts, offsets)
    assert_equals_loop(batch, run, starts, offsets)
    assert np.flatnonzero(~batch[-1]).tolist() == [3, 5]


@pytest.mark.slow
def test_nested_batches_and_the_gradient_of_a_batch():
    scales, y = np.array([0.5, 2.0]), records(3, 150, True)
    grid = jax.vmap(jax.vmap(likelihood, (None, 0)), (0, None))
    total = jax.jit(jax.grad(lambda scales: grid(scales, y).sum()))(scales)
    expected = [sum(one(gradient)(scale, each)[1] for each in y) for scale in scales]
    assert_allclose(total, expected, 1e-10)


def test_large_products_keep_full_precision_on_accelerators():
    model = kf.Model(
        A=np.eye(32, dtype=np.float32), C=np.ones((14, 32), np.float32), Q=1, R=1, P0=1
    )
    traced = jax.jit(jax.grad(kf.log_likelihood)).trace(model, np.ones((5, 14), np.float32))
    assert products_in(traced.lower(lowering_platforms=("tpu",)).as_text())


def test_a_kernel_may_leave_an_argument_unread():
    @fast_path
    def sines(x, unread, *, fast):
        return jax.lax.fori_loop(0, 2, lambda _, x: jnp.sin(x), x)

    ones = np.ones(1)
    for run in (
        sines,
        lambda x, _: sines(x, ones),
        lambda x, _: sines(x, x),
        lambda *_: sines(ones, ones),
    ):
        assert_allclose(jax.jit(run)(ones, ones), np.sin(np.sin(1)))


SHARDED = """
import jax, numpy as np, kfjax as kf
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P

model, y = kf.Model(A=0.9, C=1, Q=1, R=1, P0=1), np.linspace(-2, 3, 40).reshape(4, 10)
mesh = jax.make_mesh((2,), ("records",), axis_types=(AxisType.Auto,))
def loss(model, y):
    last = kf.filter(model, y).mean[-1, 0]
    return kf.log_likelihood(model, y) + last + kf.smooth(model, y).mean[0, 0]

each = jax.vmap(loss, (None, 0))
split = jax.shard_map(each, mesh=mesh, in_specs=(P(), P("records")), out_specs=P("records"))
sharded = jax.device_put(y, NamedSharding(mesh, P("records")))
for function, y in ((each, y), (each, sharded), (split, sharded)):
    print(jax.jit(jax.grad(lambda model, y: function(model, y).sum()))(model, y).Q[0, 0])
"""


@pytest.mark.slow
def test_gradients_add_up_over_devices():
    settings = {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "1"}
    printed = subprocess.check_output([sys.executable, "-c", SHARDED], env=os.environ | settings)
    alone, *spread = map(float, printed.split())
    assert_allclose(spread, [alone, alone], 1e-12)


@pytest.mark.parametrize("records, steps", [(2, 3), (40, 7), (3, 200)])
def test_one_gap_anywhere_keeps_a_batch_from_sharing_covariances(records, steps):
    model = kf.Model(A=0.9, C=1, Q=1, R=1, P0=1)
    gains = jax.jit(jax.vmap(lambda y: kf.filter(model, y, method="covariance").gain))
    for place in range(records * steps):
        y = np.ones((records, steps))
        y.flat[place] = np.nan
        assert np.flatnonzero(np.asarray(gains(y)) == 0).tolist() == [place]
