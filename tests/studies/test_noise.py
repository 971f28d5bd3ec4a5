import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from kfjax._studies.noise import normal, white_noise

SEED = np.array([1, 2], np.uint32)


@pytest.mark.slow
def test_every_number_is_its_normal_quantile():
    level = np.arange(-(2**23), 2**23, dtype=np.int32)
    drawn = np.asarray(jax.jit(normal)((level << 8).view(np.uint32)), float)
    assert abs(drawn - scipy.stats.norm.ppf(0.5 + (level + 0.5) / 2**24)).max() < 1e-6
    np.testing.assert_array_equal(drawn, -drawn[::-1])
    assert abs(drawn.var() - 1) < 1e-6


def test_noise_is_normal_and_white():
    runs = jnp.arange(20_000, dtype=jnp.uint32)
    noise = np.asarray(white_noise(SEED, runs, 25), float)
    assert scipy.stats.kstest(noise.ravel(), "norm").pvalue > 0.01
    assert abs(np.mean(noise**2) - 1) < 3 * np.sqrt(2 / noise.size)
    assert abs(np.mean(noise**4) - 3) < 3 * np.sqrt(96 / noise.size)
    neighbours = np.vstack([noise[:, 1:], noise[:, :-1]])
    assert abs(np.corrcoef(neighbours) - np.eye(50)).max() < 4.5 / np.sqrt(len(runs))


def test_a_run_keeps_its_bits_in_any_chunk_and_under_any_compiler():
    runs = np.arange(1000, dtype=np.uint32)
    whole = np.asarray(white_noise(SEED, runs, 25))
    for effort in (0, 3):
        options = {"xla_backend_optimization_level": effort}
        draw = jax.jit(white_noise, static_argnums=2, compiler_options=options)
        for some in (runs[::-1], runs[500:507]):
            np.testing.assert_array_equal(draw(SEED, some, 25), whole[:, some])
