import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import kfjax as kf
from experiments.riccati import SOLVERS, Case, scipy_cases
from tests.transforms import assert_differentiable

I, SHIFT = np.eye(2), np.array([[0, 1], [0, 0]])

# Importing SciPy's tests loads its own Hypothesis profile and pytest marks.
PROFILE = settings.get_current_profile_name()
with warnings.catch_warnings(action="ignore"):
    ALL_CASES = list(scipy_cases())
settings.load_profile(PROFILE)

# Each shape is compiled anew, so the experiment runs all cases, and the tests the hardest shapes.
CASES = [
    case
    for case in ALL_CASES
    if case.matrices[1].shape in ((2, 1), (2, 2)) or case.name == "dare 18"
]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_scipys_benchmark_cases(case):
    ours, theirs = (case.solve(solver) for solver in SOLVERS[case.discrete])
    assert case.margin(ours) > 0
    assert case.residual(ours) <= max(1e-13, 10 * case.residual(theirs))


@pytest.mark.parametrize("discrete", [True, False])
@given(seed=st.integers(0, 2**32 - 1), decades=st.integers(0, 8))
def test_cross_term_in_any_units(discrete, seed, decades):
    rng = np.random.default_rng(seed)
    a, b, root = rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), rng.normal(size=(5, 6))
    cost, unit = root @ root.T, 10 ** rng.uniform(-decades, decades, (3, 1))
    q, r, s = cost[:3, :3], cost[3:, 3:], cost[:3, 3:]
    ours, theirs = SOLVERS[discrete]
    X = ours(a * unit.T / unit, b / unit, q * unit * unit.T, r, s * unit)
    assert_allclose(X / unit / unit.T, theirs(a, b, q, r, s=s), rtol=1e-8)


@pytest.mark.parametrize(
    "a, b, q, r, expected",
    [
        (SHIFT, [0, 1], I, 1, [1, 2]),
        (1e6 * SHIFT, [0, 1], I, 1, [1, 1e12 + 1]),
        ([[0, -1], [0, 2]], [[1, 0], [1, 1]], np.diag([1, 0]), [[4, 2], [2, 1]], [1, 0]),
        (np.diag([2, 0.5]), [1, 0], 0 * I, 1, [3, 0]),
        (I / 2, [1, 0], 0 * I, 1, [0, 0]),
        (I / 2, [1, 0], 3 * I, 0, [3, 4]),
    ],
)
def test_known_discrete_solutions(a, b, q, r, expected):
    assert_allclose(kf.solve_dare(a, b, q, r), np.diag(expected), rtol=1e-14, atol=1e-14)


@pytest.mark.parametrize("discrete, a", [(True, I / 2 + SHIFT / 4), (False, SHIFT - 2 * I)])
def test_indefinite_q(discrete, a):
    case = Case("", discrete, (a, I[:, 1:], np.diag([-0.1, 1]), I[:1, :1], 0 * I[:, 1:]))
    assert_allclose(*(case.solve(solver) for solver in SOLVERS[discrete]), rtol=1e-12)


@pytest.mark.parametrize(
    "solver, arguments, message",
    [
        (kf.solve_dare, (np.diag([2, 0.5]), [0, 1], I, 1), "not stabilisable: the mode at 2 "),
        (kf.solve_dare, (np.diag([1, 0.5]), [1, 1], np.diag([0, 1]), 1), "no cost on it"),
        (kf.solve_dare, (I / 2, [1, 0], -I, 1), "indefinite"),
        (kf.solve_dare, (I / 2, [0, 0], I, 0), "always singular"),
        (kf.solve_care, (I, [0, 1], I, 1), "not stabilisable"),
        (kf.solve_care, (SHIFT - SHIFT.T, [0, 1], 0 * I, 1), "no cost on it"),
        (kf.solve_care, (-I, [0, 1], I, 0), "r is singular"),
        (kf.solve_care, (-I, [0, 1], -2 * I, 1), "indefinite"),
        (kf.solve_care, (-I, [0, 1], I + SHIFT, 1), "q must be symmetric"),
        (kf.solve_care, (I * np.nan, [0, 1], I, 1), "a must be finite"),
        (kf.solve_care, (-I, [0, 1, 2], I, 1), r"b has shape \(3, 1\), but \(2, 1\)"),
    ],
)
def test_errors_name_the_cause(solver, arguments, message):
    with pytest.raises(ValueError, match=message):
        solver(*arguments)


@pytest.mark.parametrize("discrete", [True, False])
def test_round_off_never_passes_for_reaching_a_marginal_mode(discrete):
    rng = np.random.default_rng(0)
    for _ in range(300):
        a, b = rng.normal(size=(3, 3)), rng.normal(size=(3, 2))
        a[0], b[0] = [discrete, 0, 0], 0
        basis = np.linalg.qr(rng.normal(size=(3, 3)))[0]
        with pytest.raises(ValueError, match="not stabilisable"):
            SOLVERS[discrete][0](basis @ a @ basis.T, basis @ b, np.eye(3), I, 0 * b)


def test_a_zero_on_the_unit_circle_gives_the_limit_of_stabilising_solutions():
    # y[k] = w[k] - w[k-1] with no other noise: in the limit, the past reveals w[k-1] exactly.
    X = kf.solve_dare(SHIFT, [1, -1], np.diag([1, 0]), 0)
    assert_allclose(X, np.diag([1, 0]), atol=1e-7)


def test_a_solution_on_the_boundary_is_approached_from_the_stable_side():
    rng = np.random.default_rng(0)
    for _ in range(50):
        b, X = rng.normal(size=(2, 1)), np.cov(rng.normal(size=(2, 9)))
        a = SHIFT - SHIFT.T + b @ b.T @ X
        q = X @ b @ b.T @ X - a.T @ X - X @ a
        case = Case("", False, (a, b, q, I[:1, :1], 0 * b))
        ours = case.solve(kf.solve_care)
        assert case.margin(ours) > 0 and case.residual(ours) < 1e-13


@pytest.mark.parametrize("discrete", [True, False])
def test_derivatives(discrete):
    def loss(p):
        a, b, q = p[:4].reshape(2, 2), p[4:6], jnp.diag(p[6:8])
        return jnp.sum(SOLVERS[discrete][0](a, b, q, p[8], p[9:]) ** 2)

    point = np.array([0.5, 1, -0.3, 1.1, 0.2, 1, 1, 2, 0.7, 0.1, -0.2])
    assert_differentiable(loss, point, hessian=discrete)
