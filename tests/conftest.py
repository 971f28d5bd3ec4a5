import contextlib

import jax
import matplotlib
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from kfjax._backend import primitive, products

jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")


def _assert_allclose(actual, desired, *args, equal_nan=False, **keywords):
    """NumPy's takes NaN for equal to NaN, and so passes on results that hold nothing else."""
    __tracebackhide__ = True
    assert not (equal_nan and np.size(desired) > 1 and np.isnan(desired).all()), "all are NaN"
    _numpys(actual, desired, *args, equal_nan=equal_nan, **keywords)


_numpys, np.testing.assert_allclose = np.testing.assert_allclose, _assert_allclose

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=15,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Workers, and later runs, share the programs that they compile."""
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("programs")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture(scope="module", autouse=True)
def compiler_effort(request):
    """Most tests run each program once, so they skip the optimisation of its machine code."""
    is_hasty = request.node.get_closest_marker("optimised") is None
    if is_hasty != jax.config.read("jax_disable_most_optimizations"):
        jax.clear_caches()  # their keys ignore the option, so results would follow the tests' order
    jax.config.update("jax_disable_most_optimizations", is_hasty)


@pytest.fixture
def compilations():
    """`with compilations() as found` lists the time of each compilation in the block."""

    @contextlib.contextmanager
    def watch():
        def listen(event, seconds, **_):
            if event.endswith("backend_compile_duration"):
                found.append(seconds)

        found = []
        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield found
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return watch


@pytest.fixture
def as_accelerator(monkeypatch):
    """`with as_accelerator()` makes each of an accelerator's choices, on the CPU."""

    def lowering(real):
        return lambda *args, is_cpu, **params: real(*args, is_cpu=False, **params)

    @contextlib.contextmanager
    def pretend():
        with monkeypatch.context() as patch:
            for module in (primitive, products):
                patch.setattr(module, "_lower", lowering(module._lower))
            jax.clear_caches()
            yield
        jax.clear_caches()

    return pretend
