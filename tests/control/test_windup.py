"""Loops with limits reach every reference that is within them."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space

import kfjax as kf

KEY = jax.random.key(0)


@pytest.mark.parametrize("pole, low", [(0.95, 0), (1, -0.1)])
def test_clipped_noise_leaves_no_bias(pole, low):
    model = kf.Model(A=pole, B=0.05, C=1, Q=1e-5, R=0.01)
    run = kf.simulate_loop(
        model, kf.lqg(model, 1, 1, track=0), KEY, 20_000, reference=0.1, limits=(low, 1)
    )
    assert np.mean(run.u == low) > 0.25
    assert_allclose(run.x[1000:].mean(), 0.1, rtol=0.05)


@pytest.mark.slow
def test_two_inputs_do_not_stick_in_a_corner():
    model = kf.Model(A=[[0.9, 0.2], [0, 0.8]], B=[[1, 0], [-3, -1]], C=np.eye(2), Q=1e-6, R=1e-4)
    design = kf.lqg(model, 1, 0.01, track=[0, 1])
    run = kf.simulate_loop(model, design, KEY, 600, reference=[5, 5], limits=(-1, 1))
    assert_allclose(run.y[-200:].mean(0), [5, 5], atol=0.01)


def random_loop(rng, has_integrator):
    """A plant, and outputs at which it rests with inputs inside ±1."""
    A, B, C = (rng.normal(size=shape) for shape in [(3, 3), (3, 2), (2, 3)])
    A[:, 0] *= not has_integrator
    A *= rng.uniform(0.5, 0.95) / abs(np.linalg.eigvals(A)).max()
    A[0, 0] += has_integrator
    rest = null_space(np.hstack([A - np.eye(3), B])) @ rng.normal(size=2)
    x = rest[:3] * rng.uniform(0, 0.9) / abs(rest[3:]).max()
    x[0] = 10 * rng.normal() if has_integrator else x[0]
    return A, B, C, C @ x


@pytest.mark.slow
@pytest.mark.parametrize("track", [[0, 1], [0]])
def test_random_loops_reach_their_reference(track):
    @jax.jit
    @jax.vmap
    def error(A, B, C, reference):
        model, reference = kf.Model(A=A, B=B, C=C, Q=1e-6, R=1e-4), reference[: len(track)]
        design = kf.lqg(model, 1, 0.01, track=track)
        run = kf.simulate_loop(model, design, KEY, 1000, reference=reference, limits=(-1, 1))
        return abs(run.y[-100:, : len(track)].mean(0) - reference).max() / (
            1 + abs(reference).max()
        )

    rng = np.random.default_rng(0)
    for has_integrator in (False, True):
        loops = [random_loop(rng, has_integrator) for _ in range(1000)]
        share = np.mean(error(*map(np.array, zip(*loops, strict=True))) < 0.02)
        assert share >= 0.98


@pytest.mark.slow
@pytest.mark.parametrize(
    "A, B, reference, haste",
    [
        ([[1, 0.1], [0, 1]], [0.005, 0.1], 30, 0.03),  # a mass
        ([[1, 0.1], [0, 0.9]], [0, 0.1], 10, 0.03),  # a motor
        ([[0.999, 0], [0, 0]], [0.005, 0], 1, 0.03),  # a slow lag
        ([[1, 0.05], [0.1, 1]], [0, 0.05], 0.32, 0.3),  # an inverted pendulum
    ],
)
def test_a_large_step_settles_soon_with_little_overshoot(A, B, reference, haste):
    model = kf.Model(A=A, B=B, C=[1, 0], Q=1e-6, R=1e-4)
    design, truth = kf.lqg(model, 1, 0.1, track=0, integral_cost=haste), model.replace(Q=0, R=0)
    run = kf.simulate_loop(truth, design, KEY, 400, reference=reference, limits=(-1, 1))
    assert abs(run.u).max() == 1 and run.y.max() < 1.06 * reference
    assert_allclose(run.y[250:], reference, rtol=0.02)
