import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import kfjax as kf
from tests.transforms import assert_differentiable

NAMES = "solve_discrete_lyapunov", "solve_continuous_lyapunov"


@pytest.mark.parametrize("name", NAMES)
@given(seed=st.integers(0, 2**32 - 1), stable=st.booleans())
def test_equals_scipy_for_any_a_and_q(name, seed, stable):
    a, q = np.random.default_rng(seed).normal(size=(2, 3, 3))
    if stable:
        a = 0.99 * a / abs(np.linalg.eigvals(a)).max() - ("continuous" in name) * np.eye(3)
    assert_allclose(getattr(kf, name)(a, q), getattr(scipy.linalg, name)(a, q), rtol=1e-9)


def test_modes_twelve_decades_apart():
    rates = np.array([1e-6, 1, 1e6])
    X = kf.solve_continuous_lyapunov(np.diag(-rates), -np.ones((3, 3)))
    assert_allclose(X, 1 / (rates[:, None] + rates), rtol=1e-9)


@pytest.mark.parametrize(
    "name, modes, message",
    [
        (NAMES[0], [1, 0.5, 0], "1 and 1 of a have a product of one"),
        (NAMES[0], [2, 0.5, 0], "product of one"),
        (NAMES[1], [0, -1, -2], "sum of zero"),
        (NAMES[1], [1, -1, -2], "sum of zero"),
    ],
)
def test_no_unique_solution_is_an_error(name, modes, message):
    basis = np.random.default_rng(0).normal(size=(3, 3))
    with pytest.raises(ValueError, match=message):
        getattr(kf, name)(basis @ np.diag(modes) @ np.linalg.inv(basis), np.eye(3))


def test_float32_under_vmap_gives_nan_only_for_the_bad_member():
    X = jax.vmap(lambda a: kf.solve_discrete_lyapunov(a, 3))(np.float32([0.5, 1, 2]))
    assert X.dtype == np.float32
    assert_allclose(X.ravel(), [4, np.nan, -1], rtol=1e-6, equal_nan=True)


def test_gradient_for_an_unstable_a():
    def loss(p):
        return jnp.sum(kf.solve_continuous_lyapunov(*p.reshape(2, 2, 2)) ** 2)

    assert_differentiable(loss, np.array([0.5, 1, -0.3, -2, 1, 0.2, 0.4, 2]), hessian=False)
