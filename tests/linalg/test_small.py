import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from kfjax._linalg.small import mm, whitener


@pytest.mark.parametrize("fast", [False, True])
@pytest.mark.parametrize("m", [3, 9, 13, 27, 37])
def test_whitener_inverts_the_cholesky_factor_in_any_units(m, fast):
    rng, run = np.random.default_rng(m), jax.jit(functools.partial(whitener, fast=fast))
    turn, units = np.linalg.qr(rng.normal(size=(m, m)))[0], 10 ** rng.uniform(-8, 8, m)
    S = turn * np.geomspace(1e-6, 1, m) @ turn.T
    Z = np.asarray(run(S * units * units[:, None])) * units
    assert_allclose(Z @ linalg.cholesky(S, lower=True), np.eye(m), atol=1e-9)
    assert not np.triu(Z, 1).any()
    assert np.isnan(run(S - 2e-6 * np.eye(m))[-1, -1])


@pytest.mark.parametrize("n", [3, 7])
def test_a_shared_factors_gradient_sums_over_its_batches(n):
    rng = np.random.default_rng(n)
    A, B, weights = rng.normal(size=(2, n, n)), rng.normal(size=(5, n, 6)), rng.random((2, 5, n, 6))
    each = jax.vmap(jax.vmap(mm, (None, 0)), (0, None))
    dA, dB = jax.grad(lambda A, B: (weights * each(A, B)).sum(), (0, 1))(A, B)
    assert_allclose(dA, np.einsum("abij,bkj->aik", weights, B), 1e-12)
    assert_allclose(dB, np.einsum("abij,aik->bkj", weights, A), 1e-12)
