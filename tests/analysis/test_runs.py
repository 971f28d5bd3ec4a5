import functools
import socket

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from kfjax._analysis.runs import white_noise
from tests.analysis.spread_study import study
from tests.hosts import run_hosts

# Unoptimised code rounds the float32 noise differently for arrays of different sizes.
pytestmark = pytest.mark.optimised


def test_noise_is_normal_white_and_found_by_its_run():
    seed, runs = jnp.array([1, 2], jnp.uint32), jnp.arange(20_000, dtype=jnp.uint32)
    noise = np.asarray(white_noise(seed, runs, 25), float)
    assert scipy.stats.kstest(noise.ravel(), "norm").pvalue > 0.01
    assert abs(np.mean(noise**2) - 1) < 3 * np.sqrt(2 / noise.size)
    assert abs(np.mean(noise**4) - 3) < 3 * np.sqrt(96 / noise.size)
    neighbours = np.vstack([noise[:, 1:], noise[:, :-1]])
    assert abs(np.corrcoef(neighbours) - np.eye(50)).max() < 4.5 / np.sqrt(len(runs))
    np.testing.assert_array_equal(white_noise(seed, runs[::-1], 25), noise[:, ::-1])


run = functools.partial(run_hosts, "tests.analysis.spread_study")


@pytest.fixture(scope="module")
def in_one_chunk():
    return study()


def test_chunks_and_a_callers_mesh_change_only_round_off(in_one_chunk):
    with jax.set_mesh(jax.make_mesh((1,), ("callers",))):
        np.testing.assert_allclose(study(chunk=7), in_one_chunk, rtol=1e-12)


@pytest.mark.slow
def test_three_devices(in_one_chunk):
    [(devices, result)] = run(["3"])
    assert devices == 3
    np.testing.assert_allclose(result, in_one_chunk, rtol=1e-12)


@pytest.mark.slow
def test_two_hosts_of_two_devices(in_one_chunk):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    first, second = run(["2", address, "0"], ["2", address, "1"])
    assert first == second and first[0] == 4
    np.testing.assert_allclose(first[1], in_one_chunk, rtol=1e-12)
