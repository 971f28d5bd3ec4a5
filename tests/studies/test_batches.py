import _thread
import signal
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kfjax as kf
from kfjax._studies import batches, runs

MODEL = kf.Model(A=0.9, C=1, Q=1, R=2, P0=1)


@pytest.mark.slow
def test_pytrees_and_keys_in_and_out_equal_vmap():
    def function(model, rest):
        y = kf.simulate(model, rest["key"], 6).y * rest["count"]
        return kf.filter(model, y, method="covariance"), jax.random.fold_in(rest["key"], 1)

    models = jax.vmap(lambda Q: MODEL.replace(Q=Q))(np.linspace(1, 2, 11))
    rest = {"key": jax.random.split(jax.random.key(0), 11), "count": np.arange(11), "none": None}
    found, keys = kf.run_batch(function, models, rest, chunk=4)
    expected, expected_keys = jax.jit(jax.vmap(function))(models, rest)
    assert isinstance(found.mean, np.ndarray) and (keys == expected_keys).all()
    jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-12, strict=True), found, expected)


def test_one_compilation_serves_all_chunks_and_later_calls(compilations):
    def likelihoods():
        def one(Q, y):
            Q = jax.lax.fori_loop(0, 2, lambda _, Q: jax.nn.softplus(Q), Q)
            return jax.grad(
                lambda Q: kf.log_likelihood(MODEL.replace(Q=Q), y, method="covariance")
            )(Q)

        return kf.run_batch(one, np.linspace(1, 2, 10), np.ones((10, 5)), chunk=4)

    kf.run_batch(jnp.sin, np.ones(3))
    with compilations() as found:
        first = likelihoods()
        assert len(found) == 1
        assert_array_equal(likelihoods(), first)
        assert len(found) == 1


def test_what_the_function_closes_over_is_never_stale():
    table, x = np.ones(3), np.arange(5.0)

    def function(x):
        @jax.custom_jvp
        def same(x):
            return x

        same.defjvp(lambda x, dx: (x[0], rule * dx[0]))
        inner = jax.jit(lambda x: x * table)(x).sum()
        return (
            jax.lax.cond(x > 0, lambda: scale * inner, lambda: 0.0) + table[0] + jax.grad(same)(x)
        )

    for scale, entry, rule in [(1, 1, 1), (2, 1, 1), (2, 3, 1), (2, 3, 4)]:
        table[:] = entry
        assert_array_equal(kf.run_batch(function, x), 3 * scale * entry * x + entry + rule)


def test_files_masks_and_empty_batches(tmp_path):
    values = np.random.default_rng(0).normal(size=(1000, 3))
    np.save(tmp_path / "y.npy", values)
    with jax.enable_x64(False), jax.set_mesh(jax.make_mesh((1,), ("callers",))):
        sums = kf.run_batch(jnp.sum, np.load(tmp_path / "y.npy", mmap_mode="r"))
    assert sums.dtype == np.float32
    assert_allclose(sums, values.sum(1), atol=1e-5)
    assert_array_equal(kf.run_batch(jnp.isnan, np.ma.masked_less(values, 0)), values < 0)
    assert kf.run_batch(jnp.sum, values[:0]).shape == (0,)


def test_the_pool_runs_tasks_side_by_side():
    meeting = threading.Barrier(2, timeout=10)
    tasks = [lambda i=i: (meeting.wait(), i)[1] for i in range(20)]
    with batches.in_threads(tasks, 2) as results:
        assert list(results) == list(range(20))


@pytest.mark.parametrize("interrupt", [False, True])
def test_an_error_or_an_interrupt_drops_the_other_chunks(interrupt, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    calls = []

    def on_host(x):
        calls.append(x)
        time.sleep(0.01)
        if x[0] == 3 and interrupt:
            _thread.interrupt_main()
        elif x[0] == 3:
            raise RuntimeError("the fourth chunk")
        return x

    def function(x):
        return jax.pure_callback(on_host, x, x, vmap_method="expand_dims")

    with pytest.raises(KeyboardInterrupt if interrupt else Exception) as caught:
        kf.run_batch(function, np.arange(5000.0), chunk=1)
    assert interrupt or "the fourth chunk" in str(caught.value)
    assert len(calls) < 500


@pytest.mark.slow
def test_a_study_is_shared_out_and_does_not_depend_on_the_cores(monkeypatch):
    def study(cores):
        def counting(tasks, workers):
            tasks = list(tasks)
            assert (len(tasks), workers) == (13, cores)
            return batches.in_threads(tasks, workers)

        monkeypatch.setattr(runs, "workers_for", lambda _: cores)
        monkeypatch.setattr(runs, "in_threads", counting)
        return kf.monte_carlo(MODEL, MODEL, jax.random.key(0), runs=100, steps=5, chunk=8)

    jax.tree.map(assert_array_equal, study(1), study(3))


def test_errors_name_the_cause():
    with pytest.raises(
        ValueError, match=r"batches\[1\]\['a'\] has shape \(4,\), but a first axis of 3"
    ):
        kf.run_batch(jnp.add, np.ones(3), {"a": np.ones(4)})
    with pytest.raises(ValueError, match="close over"):
        kf.run_batch(jnp.add, np.ones(3), 2.0)
    with pytest.raises(ValueError, match="chunk must be a whole number"):
        kf.run_batch(jnp.sin, np.ones(3), chunk=0)
    with pytest.raises(ValueError, match="cannot run under jit"):
        jax.jit(lambda: kf.run_batch(jnp.sin, np.ones(3)))()
    with pytest.raises(ValueError, match="cannot run under jit"):
        jax.grad(lambda a: kf.run_batch(lambda x: a * x, np.ones(3)).sum())(1.0)


def test_a_study_of_alarms_points_to_run_batch():
    for function in (kf.detect_faults, lambda *_: MODEL):
        with pytest.raises(ValueError, match=r"kf\.run_batch"):
            kf.monte_carlo(MODEL, MODEL, jax.random.key(0), runs=4, steps=5, filter=function)
