import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kfjax._linalg.solve import solve


@pytest.mark.parametrize("n", [1, 4, 13])
@given(seed=st.integers(0, 2**32 - 1))
def test_equals_numpy(n, seed):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(n, n)), rng.normal(size=(n, 2))
    np.testing.assert_allclose(jax.jit(solve)(A, B), np.linalg.solve(A, B), rtol=1e-9)


def test_pivots():
    A, B = np.roll(np.eye(4), 1, axis=0) + 1e-20, np.arange(8.0).reshape(4, 2) + 1
    np.testing.assert_allclose(jax.jit(solve)(A, B), np.roll(B, -1, axis=0), rtol=1e-15)


def test_a_singular_matrix_gives_no_finite_answer():
    assert not np.isfinite(jax.jit(solve)(np.ones((4, 4)), np.ones((4, 2)))).all()


def test_hessian_equals_the_library_one():
    rng = np.random.default_rng(0)
    AB = rng.normal(size=(3, 5))

    def hessian(solver):
        return jax.jit(jax.hessian(lambda M: (solver(M[:, :3], M[:, 3:]) ** 2).sum()))(AB)

    np.testing.assert_allclose(hessian(solve), hessian(jax.numpy.linalg.solve), rtol=1e-9)
