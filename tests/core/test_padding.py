"""A new length compiles nothing, and padding changes no result."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kfjax as kf
from tests.oracle import FILTERED, SMOOTHED, assert_fields, oracle, random_problem


def test_a_new_length_compiles_nothing(compilations):
    def run(steps):
        fields, y, u = random_problem(steps, steps=steps)
        model = kf.Model(**fields)
        filtered = kf.filter(model, y, u)
        rest = kf.forecast(model, filtered, steps, u), kf.simulate(model, key, steps, u)
        return (
            (model, y, u),
            filtered,
            kf.smooth(model, y, u),
            kf.log_likelihood(model, y, u),
            *rest,
        )

    key = jax.random.key(0)
    run(12)
    with compilations() as compiled:
        record, filtered, smoothed, likelihood, forecast, simulation = run(7)
    assert not compiled
    expected = oracle(*record)
    assert_fields(filtered, expected, FILTERED)
    assert_fields(filtered.next, expected.next, ("mean", "cov"))
    assert_fields(smoothed, expected.smoothed, SMOOTHED)
    assert_allclose(likelihood, expected.log_likelihood, 1e-12)
    assert forecast.y_cov.shape == (7, 2, 2) and simulation.w.shape == (7, 2)


@pytest.mark.parametrize("dtype", [np.float64, np.int32])
def test_nor_does_a_flat_record_on_the_device(compilations, dtype):
    model = kf.Model(A=0.9, B=1, C=1, Q=1, R=1, P0=1)
    first, y = (jax.device_put(np.arange(steps, dtype=dtype)) for steps in (41, 43))
    kf.filter(model, first, first)
    with compilations() as compiled:
        filtered = kf.filter(model, y, y)
    assert not compiled
    rows = np.arange(43.0)[:, None]
    assert_fields(filtered, oracle(model, rows, rows), FILTERED)


def test_an_unstable_plant_does_not_overflow_in_the_padding():
    model = kf.Model(A=10, C=1, Q=1, R=1, P0=1)
    simulation = kf.simulate(model, jax.random.key(0), 5)
    filtered = kf.filter(model, simulation.y)
    assert simulation.ok and filtered.ok and kf.forecast(model, filtered, 5).ok
    assert_fields(filtered, oracle(model, simulation.y), FILTERED, 1e-6)


def test_results_that_outgrow_memory_are_refused():
    model = kf.Model(A=np.eye(1000), C=np.ones(1000), Q=1, R=1, P0=1)
    with pytest.raises(
        MemoryError, match=r"10,000,000 steps need about [\d,.]+ GiB.*log_likelihood"
    ):
        kf.filter(model, np.zeros(10**7))


LIMITED = """
import resource, jax, numpy as np, kfjax as kf
model = kf.Model(A=np.eye(100), C=np.ones(100), Q=1, R=1, P0=1)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**31, resource.RLIM_INFINITY))
try:
    kf.filter(model, np.zeros(50_000))
except ValueError as error:
    print(error)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_limit_on_address_space_counts():
    assert b"GiB" in subprocess.check_output([sys.executable, "-c", LIMITED], timeout=120)


CACHED = """
import sys, jax, numpy as np, kfjax as kf
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
kf.smooth(kf.Model(A=1, C=1, Q=1, R=1, P0=1), np.arange(int(sys.argv[2])))
print(*(sum(event.endswith(kind) for event in events) for kind in ("cache_hits", "cache_misses")))
"""


@pytest.mark.slow
def test_compiled_programs_can_be_kept_between_runs(tmp_path):
    def hits_and_misses(steps):
        printed = subprocess.check_output([sys.executable, "-c", CACHED, tmp_path, str(steps)])
        return tuple(map(int, printed.split()))

    _, written = hits_and_misses(50)
    assert written and hits_and_misses(70) == (written, 0)
